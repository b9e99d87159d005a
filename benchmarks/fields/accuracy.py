"""The maps' errors against brute force, and how many of the cells their intervals hold."""

import itertools
import time

import numpy as np
import pandas as pd
from scipy import stats

import kbsi
from benchmarks.common import ONE_CORE, cached, in_parallel, options, show
from benchmarks.fields.models import MODELS

RUNS, POINTS = 100, 2**17
SLACK = 1e-3  # the truth's own error


def true_maps(name):
    """By Saltelli's and Jansen's estimators: (first and total, inputs, cells)."""
    model = MODELS[name]
    laws, sums, moments = list(model.inputs.values()), 0, 0
    units = stats.qmc.Sobol(2 * len(laws), rng=1).random(POINTS)
    for some in np.split(units, POINTS // 4096):
        a, b = (
            np.column_stack([law.ppf(u) for law, u in zip(laws, half.T, strict=True)])
            for half in np.hsplit(some, 2)
        )
        centre = model.function(np.array([[law.median() for law in laws]]))
        at_a, at_b = model.function(a) - centre, model.function(b) - centre
        changes = [
            model.function(np.where(np.arange(len(laws)) == j, b, a)) - centre - at_a
            for j in range(len(laws))
        ]
        sums = sums + np.array(
            [[np.sum(at_b * each, 0) for each in changes], [np.sum(each**2, 0) / 2 for each in changes]]
        )
        moments = moments + np.array([at_a.sum(0) + at_b.sum(0), (at_a**2 + at_b**2).sum(0)]) / (2 * POINTS)
    return (sums / POINTS / (moments[1] - moments[0] ** 2)).tolist()


def study(name, seed):
    model, truth = MODELS[name], np.array(cached(f"fields/{name}", lambda: true_maps(name)))
    started = time.process_time()
    result = kbsi.analyze(
        model.function,
        model.inputs,
        "gp",
        RUNS,
        kernels=["quadratic"],
        measures=[],
        seed=seed,
        **ONE_CORE,
    )
    maps = result.field("y").sel(order=["first", "total"])
    held = (maps.low - SLACK <= truth) & (truth <= maps.high + SLACK)
    active = maps["std"] > 0.1 * maps["std"].max()
    return {
        "model": name,
        "front": model.has_a_front,
        "cells": maps["mean"].size,
        "RMSE": float(np.sqrt(((maps.estimate - truth) ** 2).mean(skipna=False))),
        "RMSE, active cells": float(np.sqrt(((maps.estimate - truth) ** 2).where(active).mean())),
        "held": float(held.mean()),
        "held, worst input": float(held.mean([axis for axis in held.dims if axis != "input"]).min()),
        "width": float((maps.high - maps.low).mean()),
        "Q2": result.manifest["emulators"]["gp"]["y"]["q2"],
        "seconds": time.process_time() - started,
    }


def main():
    given = options(__doc__, 3, MODELS)
    rows = pd.DataFrame(in_parallel(study, list(itertools.product(given.names, given.seeds)), given.workers))
    show(f"From {RUNS} runs, as the median over the seeds", rows.groupby("model", sort=False).median())
    show("The worst seed", rows.groupby("model", sort=False).agg({"RMSE": "max", "held": "min"}))


if __name__ == "__main__":
    main()
