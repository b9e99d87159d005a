"""A fitted emulator of all the outputs."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, listing, nearest
from kbsi.emulators.base import Regressor, State
from kbsi.emulators.events import probability


@dataclass(repr=False)
class Emulator:
    """Use `predict`, `inputs`, `outputs` and `method`. The other fields are internal."""

    method: str
    inputs: list[str]
    outputs: list[str]
    labels: list[list[str]]
    support: Array  # (2, d)
    centre: Array
    loadings: Array
    regressors: list[Regressor]
    events: dict[str, list[float]] = field(default_factory=dict)  # the limits of each one's quantity

    def __repr__(self) -> str:
        return f"<{self.method} emulator of {listing(self.outputs)} from {listing(self.inputs)}>"

    def predict(self, x: Any) -> Array:
        """Predict the outputs at new points. `kbsi.load_emulator` has an example.

        Parameters
        ----------
        x : array, DataFrame or dict
            An array (runs, inputs) in the order of `inputs`, or columns by name.

        Returns
        -------
        numpy.ndarray
            (runs, outputs). An event is 0 or 1. A point outside the input law brings a warning.
        """
        points = self._encoded(x)
        margin = 0.01 * (self.support[1] - self.support[0])
        outside = ((points < self.support[0] - margin) | (points > self.support[1] + margin)).any(axis=0)
        if outside.any():
            names = listing(np.array(self.inputs)[outside])
            warnings.warn(
                f"Values of {names} lie outside the input law, where predictions mean little.", stacklevel=2
            )
        scores = np.array([regressor.predict(points) for regressor in self.regressors])
        y = self.centre + scores.reshape(len(self.regressors), len(points)).T @ self.loadings
        for name, limits in self.events.items():
            y[:, self.outputs.index(name)] = probability(y[:, self.outputs.index(name)], limits, 0.0)
        return np.asarray(y)

    @property
    def limits(self) -> list[list[float] | None]:
        """For each regressor of an event's quantity."""
        return [self.events.get(self.outputs[abs(row).argmax()]) for row in self.loadings]

    def state(self) -> State:
        state = {each.name: getattr(self, each.name) for each in fields(self)}
        return state | {"regressors": [regressor.state() for regressor in self.regressors]}

    @staticmethod
    def from_state(state: State, regressor: type[Regressor]) -> Emulator:
        regressors = [regressor.from_state(part) for part in state["regressors"]]
        return replace(Emulator(**state), regressors=regressors)

    def _encoded(self, x: Any) -> Array:
        if isinstance(x, Mapping) or hasattr(x, "columns"):
            if missing := [name for name in self.inputs if name not in x]:
                raise InputError(f"predict: x lacks {listing(missing)}. Give a column for each input.")
            columns = [np.atleast_1d(x[name]) for name in self.inputs]
        else:
            table = x if isinstance(x, np.ndarray) else np.array(x, dtype=object)
            if table.ndim != 2 or table.shape[1] != len(self.inputs):
                raise InputError(f"predict: x has shape {table.shape}. Give (runs, {len(self.inputs)}).")
            columns = list(table.T)
        return np.column_stack(
            [_column(*each) for each in zip(self.inputs, self.labels, columns, strict=True)]
        )


def _column(name: str, labels: list[str], values: Array) -> Array:
    if labels:
        if unknown := set(map(str, values)) - set(labels):
            raise InputError(
                f"predict: {name} has no label '{min(unknown)}'. {nearest(min(unknown), labels)}"
            )
        return np.searchsorted(labels, values.astype(str)).astype(float)
    try:
        numbers = values.astype(float)
    except (ValueError, TypeError) as error:
        raise InputError(f"predict: {name} must hold numbers ({error}).") from None
    if not np.isfinite(numbers).all():
        raise InputError(f"predict: {name} is no finite number in row {np.isfinite(numbers).argmin() + 1}.")
    return numbers
