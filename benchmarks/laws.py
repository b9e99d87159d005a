"""`Result.under` on mechanistic models: a narrower and a wider law for the leading input, and an event."""

import time
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

import kbsi
from benchmarks.common import ONE_CORE, cached, in_parallel, options, show
from benchmarks.mechanistic.truth import MODELS, TRUTH_ERROR, compute, true_indices

NAMES = [
    "airliner_range",
    "heat_pump_performance",
    "dyke_flooding",
    "laser_power",
    "fermenter_biomass",
    "radon_dose",
]
FACTORS = {"narrow": 0.2, "wide": 1.5}
EVENT_SHARE, EVENT_ERROR = 0.1, 0.005  # how well the truth is known given the event


def scaled(law, factor):
    """The law with its spread multiplied, about its median, on the scale on which it is symmetric."""
    low, high = law.support()
    median = law.median()
    match law.dist.name:
        case "uniform":
            return stats.uniform(median - factor * (high - low) / 2, factor * (high - low))
        case "loguniform":
            return stats.loguniform(median * (low / median) ** factor, median * (high / median) ** factor)
        case "norm":
            return stats.norm(median, factor * law.std())
    return stats.lognorm(factor * law.args[0], scale=median)


def changed(name, factor):
    model = MODELS[name]
    leader = int(true_indices(name)[len(model.laws) :].argmax())
    laws = [scaled(law, factor) if j == leader else law for j, law in enumerate(model.laws)]
    return replace(model, laws=laws), f"x{leader + 1}"


def given_the_event(name):
    """The threshold, and given that it is passed the first-order and the independent total indices."""
    model = MODELS[name]
    x = model.at(stats.qmc.Sobol(len(model.laws), rng=5).random(2**21) + 2.0**-31)
    y = np.concatenate([model.function(part) for part in np.split(x, 512)])
    threshold = np.quantile(y, 1 - EVENT_SHARE)
    x, y = x[y > threshold], y[y > threshold]
    first, total = [], []
    for j, law in enumerate(model.laws):
        bins = np.array_split(y[np.argsort(x[:, j])], 100)
        first.append(max(np.var([part.mean() for part in bins]) - 100 / len(y) * y.var(), 0))
        lines = np.repeat(x[: 2**13, None], 128, axis=1)
        lines[..., j] = law.ppf((np.arange(128) + np.random.default_rng(j).random((2**13, 1))) / 128)
        values = np.concatenate(
            [model.function(part.reshape(-1, x.shape[1])) for part in np.split(lines, 256)]
        )
        values = np.ma.masked_less_equal(values.reshape(-1, 128), threshold)
        total.append(np.mean((values.mean(axis=1) - y[: 2**13]) ** 2))
    return {"threshold": threshold, "indices": (np.append(first, total) / y.var()).tolist()}


def truths(name):
    found = {
        case: cached(f"laws/{name}-{case}", lambda factor=factor: compute(changed(name, factor)[0]))[
            "indices"
        ]
        for case, factor in FACTORS.items()
    }
    return found, cached(f"laws/{name}-event", lambda: given_the_event(name))


def judged(result, model, truth, orders=("first", "total"), slack=TRUTH_ERROR):
    rows = result.indices.query("kernel == 'quadratic' and output == 'y'").set_index(["order", "input"])
    rows = rows.loc[pd.MultiIndex.from_product([orders, model.inputs])]
    held = (rows.low - slack <= truth) & (truth <= rows.high + slack)
    written = rows.estimate.notna()
    return {
        "error": np.sqrt(np.mean((rows.estimate - truth) ** 2)),
        "held": held[written].mean(),
        "width": (rows.high - rows.low).mean(),
    }


def timed(function, *arguments, **keywords):
    started = time.process_time()
    return function(*arguments, **keywords), time.process_time() - started


def study(name, seed):
    model, (truth, event), rows = MODELS[name], truths(name), {}
    settings = {"runs": model.runs, "seed": seed, "rounds": 1, **ONE_CORE}
    kbsi.analyze(lambda x: x[:, 0], {"a": stats.norm()}, runs=10, **ONE_CORE)  # for the imports
    result, seconds = timed(kbsi.analyze, model.function, model.inputs, **settings)
    for case, factor in FACTORS.items():
        other, leader = changed(name, factor)
        answer, own = timed(result.under, inputs={leader: other.inputs[leader]})
        rows[case] = judged(answer, model, truth[case]) | {"time": own / seconds}
    narrow, settings["kernels"] = changed(name, FACTORS["narrow"])[0], ["quadratic"]
    rows["fresh"] = judged(
        kbsi.analyze(narrow.function, narrow.inputs, measures=[], **settings), model, truth["narrow"]
    )
    result = kbsi.analyze(
        model.function, model.inputs, derived={"high": f"y > {event['threshold']}"}, measures=[], **settings
    )
    answer, own = timed(result.under, "high")
    rows["event"] = judged(answer, model, event["indices"], ("first", "total_independent"), EVENT_ERROR) | {
        "time": own / seconds
    }
    return pd.DataFrame(rows).T.rename_axis("case").reset_index().assign(model=name, seed=seed)


def main():
    given = options(__doc__, 2, NAMES)
    in_parallel(truths, [(name,) for name in given.names], given.workers)
    cases = [(name, seed) for name in given.names for seed in given.seeds]
    rows = pd.concat(in_parallel(study, cases, given.workers))
    table = rows.drop(columns="seed").groupby(["case", "model"], sort=False).mean().sort_index(level="case")
    show("RMSE of the Sobol' indices, intervals that held, their width, and time over the study's", table)
    show("All models", table.groupby("case").mean())
    errors = table["error"].clip(lower=TRUTH_ERROR)
    show("Error of `under` over that of a fresh study", errors["narrow"] / errors["fresh"])


if __name__ == "__main__":
    main()
