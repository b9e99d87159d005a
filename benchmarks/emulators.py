"""The emulators' accuracy against the peers, and the honesty of their intervals."""

import time

import numpy as np
import pandas as pd

import kbsi
from benchmarks.common import FIXED, ONE_CORE, OUTPUT, cached, in_parallel, options, show
from benchmarks.models import MODELS
from benchmarks.truth import true_indices

FLOOR = 1e-3  # a smaller error counts as this
TRUTH_ERROR = 5e-5


def study(name, seed, method="gp", runs=None):
    model, started = MODELS[name], time.perf_counter()
    result = kbsi.analyze(
        model.function, model.inputs, method, runs or model.runs, seed=seed, **FIXED[method], **ONE_CORE
    )
    rows = result.indices.merge(true_indices(name)).assign(
        model=name, seed=seed, seconds=time.perf_counter() - started
    )
    return rows.assign(
        error=(rows.estimate - rows.truth).abs(),
        half_width=(rows.high - rows.low) / 2,
        held=(rows.low - TRUTH_ERROR <= rows.truth) & (rows.truth <= rows.high + TRUTH_ERROR),
    )


def peer_errors(name, seed):
    from benchmarks.peers import PEERS

    truth = true_indices(name).query("kernel == 'quadratic'").sort_values("order", kind="stable").truth
    found = {
        peer: cached(f"peers/{name}-{peer}-{seed}", lambda run=run: run(MODELS[name], seed).tolist())
        for peer, run in PEERS.items()
    }
    return {"model": name} | {peer: np.sqrt(np.mean((truth - values) ** 2)) for peer, values in found.items()}


def honesty(rows):
    return pd.Series(
        {"held": rows.held.mean(), "half-width": rows.half_width.median(), "error": rows.error.median()}
    )


def main():
    given = options(__doc__, 10, MODELS)
    in_parallel(true_indices, [(name,) for name in given.names], given.workers)
    cases = [(name, seed) for name in given.names for seed in given.seeds]
    peers = pd.DataFrame(in_parallel(peer_errors, cases, given.workers)).groupby("model", sort=False).median()
    rows = pd.concat(in_parallel(study, cases, given.workers))
    sobol = (
        rows.query("kernel == 'quadratic'")
        .groupby(["model", "seed"], sort=False)
        .error.agg(lambda e: np.sqrt(np.mean(e**2)))
    )
    rows.to_csv(OUTPUT / "emulators.csv", index=False)
    table = peers.assign(kbsi=sobol.groupby("model").median())
    table["lead"] = peers.min(axis=1).clip(lower=FLOOR) / table.kbsi.clip(lower=FLOOR)
    by_model = rows.groupby("model", sort=False)
    show(
        "RMSE of the Sobol' indices (median over seeds), and the intervals of all four kernels",
        table.join(by_model.apply(honesty)).assign(seconds=by_model.seconds.median()),
    )
    kinds = ["reference" if MODELS[name].kind == "reference" else "other" for name in table.index]
    show("Lead over the best peer", table.lead.groupby(kinds).agg(lambda lead: np.exp(np.log(lead).mean())))
    show(
        "Intervals, pooled",
        pd.concat([rows.groupby("kernel").apply(honesty), honesty(rows).to_frame("all").T]),
    )
    show("Share of intervals that hold the truth", rows.pivot_table("held", "model", ["kernel", "order"]))


if __name__ == "__main__":
    main()
