"""Interactions, Shapley effects, output statistics and events: their errors, intervals and cost."""

import itertools
import math
import time

import numpy as np
import pandas as pd
from scipy import stats

import kbsi
from benchmarks import mechanistic, models
from benchmarks.common import FIXED, ONE_CORE, cached, in_parallel, options, show
from benchmarks.mechanistic.truth import sobol_indices

MODELS = models.MODELS | mechanistic.MODELS
COVERED = ["ishigami", "weakest_link", "waves", "lake", "runoff_misfit"]  # those with few enough subsets
WITH_EVENTS = ["engine_knock", "fermenter_titre", "leaf_carbon"]
PROBABILITIES = {"common": 0.1, "rare": 0.01}
SLACK = 1e-3  # the truth's own error; for an output's statistics, in its standard deviations


def plain_sample(model, size):
    return model.function(model.at(stats.qmc.Sobol(len(model.laws), rng=1).random(size) + 2.0**-31))


def true_measures(name):
    """From the first-order Sobol' index of every subset, by pick-freeze sampling."""
    model, d = MODELS[name], len(MODELS[name].laws)
    a, b = np.split(
        model.at(stats.qmc.Sobol(2 * d, rng=0).random(2**17).reshape(-1, 2, d) + 2.0**-31), 2, axis=1
    )
    a, b, value = a[:, 0], b[:, 0], {(): 0.0}
    at_a, at_b = model.function(a), model.function(b)
    for members in (each for size in range(1, d + 1) for each in itertools.combinations(range(d), size)):
        value[members] = np.mean(
            (at_b - at_b.mean()) * (model.function(np.where(np.isin(range(d), members), b, a)) - at_a)
        )
    value = {members: each / value[tuple(range(d))] for members, each in value.items()}
    found = {
        f"x{i + 1} x{j + 1}": value[i, j] - value[i,] - value[j,]
        for i, j in itertools.combinations(range(d), 2)
    }
    for j in range(d):
        gains = [
            (value[tuple(sorted({*u, j}))] - value[u]) / math.comb(d - 1, len(u)) for u in value if j not in u
        ]
        found[f"x{j + 1}"] = sum(gains) / d
    y = plain_sample(model, 2**19)
    return found | dict(
        zip(
            ["mean", "std", "q05", "q50", "q95"],
            [y.mean(), y.std(), *np.quantile(y, [0.05, 0.5, 0.95])],
            strict=True,
        )
    )


def intervals_of(name, method, seed):
    model, truth = MODELS[name], cached(f"measures/{name}", lambda: true_measures(name))
    runs = 10**6 if method == "direct" else 150
    result = kbsi.analyze(
        model.function,
        model.inputs,
        method,
        runs,
        kernels=["quadratic"],
        measures=["interactions", "shapley"],
        seed=seed,
        **FIXED[method],
        **ONE_CORE,
    )
    pairs, shapley, outputs = result.interactions, result.shapley, result.outputs
    rows = pd.concat(
        [
            pairs.assign(measure="interactions", key=pairs.input + " " + pairs.other, unit=1),
            shapley.assign(measure="shapley", key=shapley.input, unit=1),
            outputs.assign(measure="outputs", key=outputs.statistic, unit=truth["std"]),
        ]
    )
    return scored(rows.assign(model=name, seed=seed, truth=rows.key.map(truth)))


def scored(rows):
    slack = SLACK * rows.unit
    held = (rows.low - slack <= rows.truth) & (rows.truth <= rows.high + slack)
    return rows.assign(
        held=held,
        error=abs(rows.estimate - rows.truth) / rows.unit,
        half_width=(rows.high - rows.low) / 2 / rows.unit,
    )


def coverage(given):
    cases = list(itertools.product(COVERED, ["gp", "direct"], given.seeds))
    rows = pd.concat(in_parallel(intervals_of, cases, given.workers))
    columns = {
        "held": ("held", "mean"),
        "error": ("error", "mean"),
        "worst": ("error", "max"),
        "half_width": ("half_width", "mean"),
    }
    for keys in (["measure", "method", "model"], ["measure", "method"]):
        show("Intervals of the measures", rows.groupby(keys).agg(**columns))


def true_events(name):
    model, found = MODELS[name], {}
    y = plain_sample(model, 2**18)
    for event, probability in PROBABILITIES.items():
        limit = float(np.quantile(y, 1 - probability))
        indices = sobol_indices(
            lambda x, limit=limit: 1.0 * (model.function(x) > limit), model.laws, 2**18, 0
        )
        found[event] = {"limit": limit, "indices": indices.tolist()}
    return found


def events_of(name, seed):
    model, truth = MODELS[name], cached(f"events/{name}", lambda: true_events(name))
    limits, shared = (
        [each["limit"] for each in truth.values()],
        {"kernels": ["quadratic"], "measures": [], "seed": seed, "rounds": 1} | ONE_CORE,
    )
    derived = {event: f"y > {each['limit']!r}" for event, each in truth.items()}
    results = {
        "threshold": kbsi.analyze(model.function, model.inputs, "gp", model.runs, derived=derived, **shared),
        "0/1 output": kbsi.analyze(
            lambda x: 1.0 * (model.function(x)[:, None] > limits),
            model.inputs,
            "gp",
            model.runs,
            outputs=list(truth),
            **shared,
        ),
    }
    tables = []
    for (way, result), event in itertools.product(results.items(), truth):
        # Runs that never meet the event give no index, which counts as 0.
        indices = result.indices.query("output == @event").sort_values("order", kind="stable").fillna(0)
        mean = result.outputs.query("output == @event and statistic == 'mean'")
        own = [
            indices.assign(measure="indices", truth=truth[event]["indices"], unit=3),
            mean.assign(measure="probability", truth=PROBABILITIES[event], unit=0.1),
        ]
        tables.append(pd.concat(own).assign(way=way, event=event, model=name, seed=seed))
    return scored(pd.concat(tables))


def events(given):
    rows = pd.concat(in_parallel(events_of, list(itertools.product(WITH_EVENTS, given.seeds)), given.workers))
    indices = rows.query("measure == 'indices'")
    squares = (
        ((indices.estimate - indices.truth) ** 2)
        .groupby([indices[key] for key in ("model", "event", "way", "seed")])
        .mean()
    )
    table = np.sqrt(squares).groupby(["model", "event", "way"]).median().unstack()
    show(
        "RMSE of the events' Sobol' indices (median over seeds)",
        table.assign(ratio=table["threshold"] / table["0/1 output"]),
    )
    show(
        "Intervals that hold",
        rows.query("way == 'threshold'").groupby(["measure", "event"]).held.agg(["mean", "size"]),
    )


def seconds(d, dependent, measures):
    def model(x):
        return np.sin(3 * x[:, 0] * x[:, 1]) + np.exp(-(((x - 0.5) @ 0.8 ** np.arange(d)) ** 2))

    inputs = {f"x{j}": stats.uniform() for j in range(d)}
    pairs = [[f"x{i}", f"x{j}", 0.5 ** (j - i)] for i, j in itertools.combinations(range(d), 2)]
    kbsi.analyze(
        lambda x: x[:, 0] ** 3, {"x": stats.uniform()}, "gp", 12, **ONE_CORE
    )  # imports are not counted
    started = time.process_time()
    kbsi.analyze(
        model, inputs, dependence={"correlation": pairs} if dependent else None, measures=measures, **ONE_CORE
    )
    return time.process_time() - started


def cost(given):
    cases = [(10, dependent, measures) for dependent in (False, True) for measures in ([], None)] + [
        (30, True, None)
    ]
    table = pd.DataFrame(cases, columns=["inputs", "dependent", "measures"]).assign(
        seconds=in_parallel(seconds, cases, given.workers)
    )
    show("A whole study with the default measures (None) and without", table)


PARTS = {part.__name__: part for part in (coverage, events, cost)}

if __name__ == "__main__":
    chosen = options(__doc__, 3, PARTS)
    for part in chosen.names:
        PARTS[part](chosen)
