"""The Gaussian process on mechanistic models: its error against the peers', and its intervals."""

import argparse
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import kbsi
from benchmarks.common import OUTPUT, cached, in_parallel, show
from benchmarks.emulators import FLOOR
from benchmarks.mechanistic import DEVELOPMENT, MODELS, SET_ASIDE
from benchmarks.mechanistic.truth import TRUTH_ERROR, true_indices

SLACK = TRUTH_ERROR  # an interval holds if it comes this close to the truth; the interval score allows none
MISS_PENALTY = 40  # 2 / (1 - level), for 95% intervals
BASELINES = ["OpenTURNS", "scikit-learn"]
RELEASE = Path(__file__).parent / "mechanistic" / "release-0.1.0.csv"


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


def study(name, seed, rounds=None):
    """One row for each first-order and total index."""
    model, started = MODELS[name], time.process_time()
    asked = {"rounds": rounds} if rounds else {}
    result = kbsi.analyze(
        model.function, model.inputs, "gp", model.runs, kernels=["quadratic"], seed=seed, **asked
    )
    seconds = time.process_time() - started
    keys = pd.MultiIndex.from_product([["first", "total"], model.inputs], names=["order", "input"])
    rows = result.indices.set_index(keys.names).loc[keys, ["estimate", "low", "high"]].reset_index()
    rows = rows.assign(model=name, seed=seed, truth=true_indices(name), seconds=seconds)
    if rows.isna().any(axis=None):  # pandas would leave these out of every mean
        raise ValueError(f"{name}, seed {seed}: an estimate or a bound is missing")
    miss = np.maximum(rows.low - rows.truth, rows.truth - rows.high).clip(lower=0)
    return rows.assign(miss=miss, held=miss <= SLACK, score=rows.high - rows.low + MISS_PENALTY * miss)


def summary(rows):
    """By model: the median over seeds of the RMSE, and the intervals' means over all indices and seeds."""
    squares = ((rows.estimate - rows.truth) ** 2).groupby([rows.model, rows.seed]).mean()
    by_model = rows.groupby("model")
    return pd.DataFrame(
        {
            "seeds": by_model.seed.nunique(),
            "error": np.sqrt(squares).groupby("model").median(),
            "held": by_model.held.mean(),
            "score": by_model.score.mean(),
        }
    )


def write_release(found):
    """Models that were not run keep their rows."""
    if RELEASE.exists():
        found = found.combine_first(pd.read_csv(RELEASE, index_col="model"))
    found.to_csv(RELEASE, float_format="%.4g")


def report(rows, peers):
    found, release = summary(rows), pd.read_csv(RELEASE, index_col="model")
    table = peers.assign(
        kbsi=found.error,
        lead=peers[BASELINES].min(axis=1).clip(lower=FLOOR) / found.error.clip(lower=FLOOR),
        held=found.held,
        score=found.score,
        gain=release.score / found.score,
        seconds=rows.groupby("model").seconds.median(),
    )
    show("RMSE of the Sobol' indices (median over seeds), kbsi's intervals, and its CPU time", table)
    print(
        f"\nLead over the better of {' and '.join(BASELINES)}: {stats.gmean(table.lead):.3g} "
        f"(geometric mean), {table.lead.min():.3g} at worst\n"
        f"Held, with a slack of {SLACK:g}: {rows.held.mean():.1%} pooled, {table.held.min():.1%} at worst; "
        f"with no slack, {(rows.miss == 0).mean():.1%} pooled\n"
        f"Interval score: {stats.gmean(table.score):.3g}, and its gain over release 0.1.0: "
        f"{stats.gmean(table.gain):.3g} (geometric means)"
    )
    if not release.seeds.reindex(found.index).eq(found.seeds).all():
        print(f"The release's scores are of another number of seeds: see {RELEASE.name}.")


def options():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="a subset of: " + ", ".join(DEVELOPMENT))
    parser.add_argument(
        "--set-aside", action="store_true", help="use the models kept for the published figure"
    )
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--rounds", type=int, help="let kbsi spend its runs in this many rounds")
    parser.add_argument("--slow-peers", action="store_true", help="add pybass and dgpsi")
    parser.add_argument("--slow-seeds", type=int, default=3, help="the number of seeds for those two")
    parser.add_argument(
        "--write-release", action="store_true", help=f"store kbsi's figures in {RELEASE.name}"
    )
    parser.add_argument("--workers", type=int, default=2)
    given = parser.parse_args()
    allowed = SET_ASIDE if given.set_aside else DEVELOPMENT
    if others := [name for name in given.names if name not in allowed]:
        parser.error(f"{others[0]} is not among the models of this set: {', '.join(allowed)}")
    if min(given.seeds, given.slow_seeds, given.workers) < 1:
        parser.error("seeds and workers must be at least 1")
    given.names = list(dict.fromkeys(given.names or allowed))
    return given


def main():
    given = options()
    in_parallel(true_indices, [(name,) for name in given.names], given.workers)
    seeds = dict.fromkeys(BASELINES, given.seeds)
    if given.slow_peers:
        seeds |= dict.fromkeys(["pybass", "dgpsi"], given.slow_seeds)
    cases = [(peer, name, seed) for peer in seeds for seed in range(seeds[peer]) for name in given.names]
    errors = pd.DataFrame(in_parallel(peer_error, cases, given.workers))
    cases = [(name, seed, given.rounds) for name in given.names for seed in range(given.seeds)]
    rows = pd.concat(in_parallel(study, cases, given.workers), ignore_index=True)
    rows.to_csv(OUTPUT / f"simulators-{'set-aside' if given.set_aside else 'development'}.csv", index=False)
    if given.write_release:
        write_release(summary(rows))
    report(rows, errors.pivot_table("error", "model", "peer", "median", sort=False))


if __name__ == "__main__":
    main()
