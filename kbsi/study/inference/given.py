"""A study whose law is fitted to a sample of its own law under some condition."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from kbsi.base.arrays import Array
from kbsi.conditions.observations import OBSERVATIONS
from kbsi.inputs.estimation import Estimated
from kbsi.inputs.marginals import labels_of
from kbsi.study.inference.law import TableLaw
from kbsi.study.inference.marginals import observed_law
from kbsi.study.inference.origin import Origin
from kbsi.study.study import Study

_MOVED = 2.0  # Kolmogorov's statistic, from which an input's own law is no longer the declared one


def study_given(study: Study, x: Array, condition: str | None) -> Study:
    """Returns the study under the law of the points x. Inputs that it leaves alone keep their own laws."""
    settings, law = study.settings, replace(study.law.without_seed(), blocks=(), model=None, relations=None)
    rows = np.arange(len(x))
    origin = Origin("sample", rows, np.unique(x, axis=0, return_index=True)[1])
    laws = dict(settings.inputs)
    tied = {j for block in TableLaw(law, laws, set(), x, origin, False).blocks for j in block}
    inferred = set()
    for j in law.varying:
        marginal, values = law.marginals[j], x[:, j]
        distance = abs(marginal.cdf(values) - (stats.rankdata(values) - 0.5) / len(x)).max()
        if (j in tied or distance * len(origin.apart) ** 0.5 > _MOVED) and np.ptp(values):
            inferred.add(j)
            laws[law.names[j]] = observed_law(
                np.array(labels, object)[values.astype(int)] if (labels := labels_of(marginal)) else values
            )
        elif not np.ptp(values):
            laws[law.names[j]] = {"distribution": "fixed", "value": marginal.value(values[0])}
    changes: dict[str, Any] = {
        "inputs": laws,
        "dependence": None,
        "constraints": [],
        "arrays": {name: array.model_copy(update={"alpha": None}) for name, array in settings.arrays.items()},
        "observations": {} if condition == OBSERVATIONS else settings.observations,
    }
    laws |= {name: {"distribution": "fixed", "value": value} for name, value in study.fixed.items()}
    apart = replace(
        study, settings=settings.model_copy(update=changes), estimated=Estimated(), dependency_model=None
    )
    table_law = TableLaw(apart.law.without_seed(), laws, inferred, x, origin, False)
    table_law.fit()
    estimated = replace(
        table_law.estimated,
        sample=x,
        unvisited=study.estimated.unvisited,
        unvisited_inputs=study.estimated.unvisited_inputs,
    )
    return replace(apart, settings=settings.model_copy(update=changes), estimated=estimated)
