"""An emulator whose outputs include fields or angles, in the place of the columns that stand for them."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from kbsi.base.arrays import Array, generator
from kbsi.base.errors import listing
from kbsi.emulators.base import State
from kbsi.emulators.emulator import PATHS_FOR_STD, Emulator
from kbsi.fields.places import cell_names
from kbsi.fields.vectors import Vector, cell_variances, outputs_of


class EmulatorWithVectors:
    """An `Emulator` that returns fields and angles themselves.

    A field has a column for each cell, in C order, with NaN where the cell is predicted to have no value.
    """

    def __init__(self, emulator: Emulator, vectors: Mapping[str, Vector]) -> None:
        self._emulator, self._vectors = emulator, vectors
        self._names = outputs_of(emulator.outputs, vectors)
        self.method, self.inputs = emulator.method, emulator.inputs

    def __repr__(self) -> str:
        return f"<{self.method} emulator of {listing(self._names)} from {listing(self.inputs)}>"

    @cached_property
    def outputs(self) -> list[str]:
        """Returns the columns' names. A cell is named by its coordinates, as in a derived output."""
        names = []
        for name in self._names:
            geometry = self._vectors[name].geometry if name in self._vectors else None
            names += (
                cell_names(name, *(geometry.cells[axis].values.tolist() for axis in geometry.axes))
                if geometry
                else [name]
            )
        return names

    def predict(self, x: Any, return_std: bool = False) -> Array | tuple[Array, Array]:
        columns = self._emulator.predict(x)
        mean = np.hstack([self._values(name, columns) for name in self._names])
        if not return_std:
            return mean
        paths = self._emulator.sample(x, PATHS_FOR_STD)
        return mean, np.hstack([self._std(name, columns, paths) for name in self._names])

    def sample(self, x: Any, paths: int = 200, seed: int = 0) -> Array:
        """Draws what the simulator might return, as `Emulator.sample` does.

        The variance that a field's components leave out is added as noise, which each point seeds.
        """
        columns = self._emulator.sample(x, paths, seed)
        values = [self._values(name, columns) for name in self._names]
        for name, own in zip(self._names, values, strict=True):
            if name in self._vectors and self._vectors[name].geometry:
                for run, point in enumerate(self._emulator.encoded(x)):
                    noise = generator(seed, name, (point + 0.0).tobytes()).standard_normal(own[:, run].shape)
                    own[:, run] += np.sqrt(self._vectors[name].basis.missed) * noise
        return np.concatenate(values, axis=-1)

    def saved(self) -> State:
        """Returns the contents of its file. The vectors' rows are left out, since the emulator has them."""
        vectors = {name: each.take(slice(0)) for name, each in self._vectors.items()}
        return self._emulator.saved() | {"vectors": vectors}

    def _own(self, name: str, columns: Array) -> Array:
        outputs = self._emulator.outputs
        vector = self._vectors.get(name)
        return columns[..., vector.positions(outputs) if vector else [outputs.index(name)]]

    def _values(self, name: str, columns: Array) -> Array:
        own = self._own(name, columns)
        vector = self._vectors.get(name)
        if vector and vector.period:
            return np.asarray(vector.direction + vector.angle(own)[..., None])
        values = vector.basis.centre + own @ vector.basis.loadings if vector else own
        if vector and (presence := vector.presence):
            values[..., presence.cells] += np.where(
                presence.chances(own[..., -len(presence.slopes) :]) < 0.5, np.nan, 0
            )
        return values

    def _std(self, name: str, columns: Array, paths: Array) -> Array:
        vector = self._vectors.get(name)
        if not (vector and vector.geometry):
            deviations = self._values(name, paths) - self._values(name, columns)
            if vector:
                deviations = (deviations + vector.period / 2) % vector.period
            return np.asarray(deviations.std(axis=0, ddof=1))
        basis = vector.basis
        variances = [
            cell_variances(np.cov(run.T), basis.loadings) for run in self._own(name, paths).swapaxes(0, 1)
        ]
        return np.where(np.isnan(basis.centre), np.nan, np.sqrt(basis.missed + variances))


def parts_of(emulator: Emulator | EmulatorWithVectors) -> tuple[Emulator, Mapping[str, Vector]]:
    """Undoes `public`."""
    return (emulator, {}) if isinstance(emulator, Emulator) else (emulator._emulator, emulator._vectors)


def public(emulator: Emulator, vectors: Mapping[str, Vector]) -> Emulator | EmulatorWithVectors:
    """Returns the emulator that users get, which has whole fields and angles if there are any."""
    return EmulatorWithVectors(emulator, vectors) if vectors else emulator
