"""The Gaussian process on mechanistic models: its error against the peers', its intervals and its paths."""

import argparse
import sys
import time
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

import kbsi
from benchmarks import mechanistic, models, real_size
from benchmarks.common import ONE_CORE, OUTPUT, cached, in_parallel, show
from benchmarks.mechanistic.truth import MODELS, TRUTH_ERROR, true_indices

SETS = {
    "development": real_size.DEVELOPMENT,
    "sealed": real_size.SEALED,
    "smaller": list(mechanistic.MODELS),
    "functions": list(models.MODELS),
}
FLOOR = 1e-3  # a smaller error counts as this, since no decision rests on less
SLACK = TRUTH_ERROR  # an interval holds if it comes this close to the truth; the interval score allows none
MISS_PENALTY = 40  # 2 / (1 - level), for 95% intervals
IDLE, CLEARED = 0.005, 0.01  # a true total index, and the upper limit that lets a user fix the input
BASELINES = ["OpenTURNS", "scikit-learn"]


def standardised(model):
    """The model in variables that are uniform where the law is bounded, and standard normal elsewhere.

    The runs and the indices stay the same. A peer so gets the logarithm that its user would take of a
    log-uniform or lognormal input, and is spared the steep ends of a normal input mapped to [0, 1].
    """
    laws = [stats.uniform() if np.isfinite(law.support()).all() else stats.norm() for law in model.laws]

    def function(z):
        return model.function(
            model.at(np.column_stack([law.cdf(v) for law, v in zip(laws, z.T, strict=True)]))
        )

    return replace(model, function=function, laws=laws)


def peer_error(peer, name, seed):
    def run():
        from benchmarks.peers import PEERS, SLOW_PEERS

        started = time.process_time()
        found = (PEERS | SLOW_PEERS)[peer](standardised(MODELS[name]), seed)
        return {"indices": found.tolist(), "seconds": time.process_time() - started}

    found = cached(f"mechanistic/peers/{name}-{peer}-{seed}", run)["indices"]
    return {"peer": peer, "model": name, "error": np.sqrt(np.mean((found - true_indices(name)) ** 2))}


def within_paths(emulator, x, y):
    """For each output, the share of the runs that lie between the paths' 2.5% and 97.5% quantiles."""
    low, high = np.quantile(emulator.sample(x), [0.025, 0.975], axis=0)
    return ((low <= y) & (y <= high)).mean(axis=0)


def judged(rows):
    """Adds what follows from each index's truth."""
    if rows.isna().any(axis=None):  # pandas would leave these out of every mean
        raise ValueError(f"{rows.model[0]}, seed {rows.seed[0]}: an estimate or a bound is missing")
    miss = np.maximum(rows.low - rows.truth, rows.truth - rows.high).clip(lower=0)
    cleared = (rows.high < CLEARED).astype(float).where((rows.order == "total") & (rows.truth < IDLE))
    score = rows.high - rows.low + MISS_PENALTY * miss
    return rows.assign(miss=miss, held=miss <= SLACK, score=score, cleared=cleared)


def study(name, seed, rounds=None):
    """One row for each first-order and total index."""
    model, started = MODELS[name], time.process_time()
    asked = {"kernels": ["quadratic"], "measures": [], "seed": seed, **ONE_CORE} | (
        {"rounds": rounds} if rounds else {}
    )
    result = kbsi.analyze(model.function, model.inputs, "gp", model.runs, **asked)
    seconds = time.process_time() - started
    print(f"{name}, seed {seed}: {seconds:.0f} s", file=sys.stderr)
    unseen = model.at(np.random.default_rng(seed).random((1000, len(model.laws))))
    (covered,) = within_paths(result.emulator, unseen, model.function(unseen)[:, None])
    keys = pd.MultiIndex.from_product([["first", "total"], model.inputs], names=["order", "input"])
    rows = result.indices.set_index(keys.names).loc[keys, ["estimate", "low", "high"]].reset_index()
    return judged(
        rows.assign(model=name, seed=seed, truth=true_indices(name), seconds=seconds, covered=covered)
    )


def summary(rows):
    """By model: the median over seeds of the RMSE, and the intervals' means over all indices and seeds."""
    squares = ((rows.estimate - rows.truth) ** 2).groupby([rows.model, rows.seed]).mean()
    means = rows.groupby("model")[["held", "score"]].mean()
    return means.assign(error=np.sqrt(squares).groupby("model").median())


def report(rows, peers):
    found = summary(rows)
    best = peers[BASELINES].min(axis=1).clip(lower=FLOOR)
    table = peers.assign(
        kbsi=found.error,
        lead=best / found.error.clip(lower=FLOOR),
        held=found.held,
        score=found.score,
        runs_held=rows.groupby("model").covered.mean(),
        seconds=rows.groupby("model").seconds.median(),
    )
    show(
        "RMSE of the Sobol' indices (median over seeds), kbsi's intervals and paths, and its CPU time", table
    )
    print(
        f"\nLead over the better of {' and '.join(BASELINES)}: {stats.gmean(table.lead):.3g} "
        f"(geometric mean), {table.lead.min():.3g} at worst\n"
        f"Held, with a slack of {SLACK:g}: {rows.held.mean():.1%} pooled, {table.held.min():.1%} at worst; "
        f"with no slack, {(rows.miss == 0).mean():.1%} pooled\n"
        f"Interval score: {stats.gmean(table.score):.3g} (geometric mean)\n"
        f"Idle inputs that are cleared: {rows.cleared.mean():.1%} of {rows.cleared.count()}\n"
        f"Unseen runs within the paths: {table.runs_held.mean():.1%}"
    )


def options():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="some models of the set")
    parser.add_argument("--set", choices=SETS, default="development", help="sealed is for published figures")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--rounds", type=int, help="1 for a fixed design")
    parser.add_argument("--slow-peers", action="store_true", help="add pybass and dgpsi")
    parser.add_argument("--workers", type=int, default=2)
    given = parser.parse_args()
    if others := [name for name in given.names if name not in SETS[given.set]]:
        parser.error(f"{others[0]} is not among the models of this set: {', '.join(SETS[given.set])}")
    if min(given.seeds, given.workers) < 1:
        parser.error("seeds and workers must be at least 1")
    given.names = list(dict.fromkeys(given.names or SETS[given.set]))
    return given


def main():
    given = options()
    in_parallel(true_indices, [(name,) for name in given.names], given.workers)
    peers = [*BASELINES, "pybass", "dgpsi"] if given.slow_peers else BASELINES
    cases = [(peer, name, seed) for peer in peers for seed in range(given.seeds) for name in given.names]
    errors = pd.DataFrame(in_parallel(peer_error, cases, given.workers))
    cases = [(name, seed, given.rounds) for name in given.names for seed in range(given.seeds)]
    rows = pd.concat(in_parallel(study, cases, given.workers), ignore_index=True)
    rows.to_csv(OUTPUT / f"simulators-{given.set}-{given.rounds or 'default'}.csv", index=False)
    report(rows, errors.pivot_table("error", "model", "peer", "median", sort=False))


if __name__ == "__main__":
    main()
