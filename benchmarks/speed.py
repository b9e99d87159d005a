"""Speed as a ratio to a peer in the same run, with peak memory. Each measurement has a process of its own."""

import multiprocessing
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from scipy import stats
from threadpoolctl import threadpool_limits

import kbsi
from benchmarks.common import options, show
from benchmarks.models import MODELS, sobol_g, unit
from benchmarks.real_size import MODELS as REAL_SIZE
from benchmarks.simulators import standardised
from kbsi.methods import fitting

G = MODELS["sobol_g"]
DIRECT_RUNS = 786_432


def timed(function, *arguments, **keywords):
    started = time.perf_counter()
    function(*arguments, **keywords)
    return time.perf_counter() - started


def peak_memory():
    """In GB. getrusage would report the parent's peak too."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 2**20


def _measured(function, arguments):
    return function(*arguments), peak_memory()


def alone(function, *arguments):
    """The function's result, and its process's peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, function, arguments).result()


def warm_up():
    """Imports are not part of a method's time, for kbsi or for its peers."""
    for method in ("gp", "nw"):
        kbsi.analyze(lambda x: x[:, 0] ** 3, {"x": stats.uniform()}, method, 12)


def seconds_of(who, task, seeds):
    from benchmarks import peers

    warm_up() if (who, task) == ("kbsi", "gp") else kbsi.analyze(G.function, G.inputs, "direct", 500)
    runs = {
        ("kbsi", "direct"): lambda seed: kbsi.analyze(G.function, G.inputs, "direct", DIRECT_RUNS, seed=seed),
        ("peer", "direct"): lambda seed: peers.salib(G, seed, DIRECT_RUNS),
        ("kbsi", "gp"): lambda seed: kbsi.analyze(G.function, G.inputs, "gp", 200, seed=seed),
        ("peer", "gp"): lambda seed: peers.scikit_learn(G, seed),
    }
    with threadpool_limits(1):
        return float(np.median([timed(runs[who, task], seed) for seed in seeds]))


def against_peer(task, seeds):
    (ours, memory), (theirs, their_memory) = (alone(seconds_of, who, task, seeds) for who in ("kbsi", "peer"))
    return {
        "kbsi s": ours,
        "peer s": theirs,
        "ratio": ours / theirs,
        "kbsi GB": memory,
        "peer GB": their_memory,
    }


def direct(seeds):
    parts = 1 / (3 * (1 + np.array([0, 0] + [6.52] * 8)) ** 2)
    truth = np.concatenate([parts, parts * np.prod(1 + parts) / (1 + parts)]) / (np.prod(1 + parts) - 1)
    errors = []
    for seed in range(40):
        ours = kbsi.analyze(
            sobol_g, G.inputs, "direct", DIRECT_RUNS, kernels=["quadratic"], seed=seed
        ).indices
        theirs = stats.sobol_indices(func=lambda x: sobol_g(x.T), n=DIRECT_RUNS // 12, dists=G.laws, rng=seed)
        found = [
            ours.sort_values("order", kind="stable").estimate,
            np.append(theirs.first_order, theirs.total_order),
        ]
        errors.append([np.sqrt(np.mean((values - truth) ** 2)) for values in found])
    ours, theirs = np.median(errors, axis=0)
    return against_peer("direct", seeds) | {
        "kbsi RMSE": ours,
        "SciPy RMSE": theirs,
        "RMSE ratio": ours / theirs,
    }


def gp(seeds):
    return against_peer("gp", seeds)


def _fit_and_peer(name, seeds):
    from benchmarks import peers

    model, inner, times = REAL_SIZE[name], fitting.fit, []

    def timed_fit(*arguments):
        started = time.perf_counter()
        inner(*arguments)
        times.append(time.perf_counter() - started)
        raise InterruptedError  # the rest of the study is not needed

    warm_up()
    with mock.patch.object(fitting, "fit", timed_fit):
        for seed in seeds:
            with suppress(InterruptedError):
                kbsi.analyze(model.function, model.inputs, "gp", model.runs, seed=seed)
    with threadpool_limits(1):
        theirs = np.median([timed(peers.scikit_learn, standardised(model), seed) for seed in seeds])
    return {"kbsi s": np.median(times), "peer s": theirs, "ratio": np.median(times) / theirs}


def fit(seeds):
    """The GP's four fits, its scores and its test, at 14 inputs and 140 runs."""
    return alone(_fit_and_peer, "building", seeds)[0]


def _scaled(method, runs, d, outputs):
    weights = 0.8 ** np.arange(d)
    phases = np.linspace(0, 1.5, outputs)

    def model(x):
        base = np.sin(3 * x[:, 0] * x[:, 1]) + (x * x) @ weights
        return (
            base
            if outputs == 1
            else base[:, None] + 2 * np.cos(np.outer(3 * x[:, 2], 1 + phases) + x[:, 3, None] * phases)
        )

    warm_up() if method != "direct" else kbsi.analyze(G.function, G.inputs, "direct", 500)
    before = peak_memory()
    return timed(kbsi.analyze, model, {f"x{j}": law for j, law in enumerate(unit(d))}, method, runs), before


def _sizes(cases):
    rows = {}
    for case in cases:
        (seconds, before), memory = alone(_scaled, *case)
        rows[case] = {"seconds": seconds, "GB": memory, "GB at start": before}
        print(case, rows[case], flush=True)
    return pd.DataFrame(rows).T.rename_axis(["method", "runs", "inputs", "outputs"])


def scale(seeds):
    cases = [
        ("gp", 2000, 30, 4),
        ("gp", 20_000, 10, 1),
        ("nw", 20_000, 10, 1),
        ("gp", 500, 100, 1),
        ("gp", 200, 10, 1000),
        ("direct", 10**8, 10, 1),
    ]
    return _sizes(cases)


def growth(seeds):
    """The exponent of time, and of peak memory, from the usual size to ten times that."""
    rows = {}
    for usual in [("direct", 10**6, 5, 1), ("gp", 200, 5, 1), ("nw", 500, 5, 1)]:
        larger = [(*usual[:k], 10 * usual[k], *usual[k + 1 :]) for k in (1, 2, 3)]
        table = _sizes([usual, *larger])
        for what, case in zip(("runs", "inputs", "outputs"), larger, strict=True):
            rows[usual[0], what] = np.log10(table.loc[case] / table.loc[usual])[["seconds", "GB"]]
    return pd.DataFrame(rows).T


def _command(folder, *arguments):
    return timed(
        subprocess.run, [sys.executable, "-m", *arguments], cwd=folder, check=True, capture_output=True
    )


def idle(seeds):
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "Snakefile").write_text("rule all:\n    input: []\n")
        _command(folder, "kbsi", "init")
        _command(folder, "kbsi", "run", "study.yaml")
        ours, theirs = (
            np.median([_command(folder, *words) for _ in seeds])
            for words in (("kbsi", "run", "study.yaml"), ("snakemake", "-c1"))
        )
    return {"kbsi s": ours, "empty Snakemake s": theirs, "ratio": ours / theirs}


def overhead(seeds):
    """The whole of `kbsi run` on one core, report included, against a bare loop of its command."""
    rows = {}
    for runs in (1000, 10_000):
        with tempfile.TemporaryDirectory() as folder:
            (Path(folder) / "s.yaml").write_text(
                "inputs: {x: {distribution: uniform, low: 0, high: 1}, z: {distribution: uniform, low: "
                "0, high: 1}}\n"
                f'model: {{command: [echo, "{{{{x}}}}"]}}\nmethods: '
                f"{{direct: {{runs: {round(1.25 * runs)}}}}}\nkernels: [quadratic]"
            )
            whole = _command(folder, "kbsi", "run", "s.yaml", "--cores", "1")
            made = len(list(Path(folder).glob("results/s/store/*/runs/*/*.json")))
            logs = Path(folder).glob("results/s/work/design-*/batch-*.log")
            job = sum(log.with_suffix(".done").stat().st_mtime - log.stat().st_mtime for log in logs)
        bare = sum(timed(subprocess.run, ["echo", "0.5"], capture_output=True) for _ in range(made))
        rows[made] = {
            "bare ms": bare,
            "added by the simulate job": job - bare,
            "added by the whole study": whole - bare,
        }
    return pd.DataFrame({made: pd.Series(row) * 1000 / made for made, row in rows.items()}).T.rename_axis(
        "runs"
    )


PARTS = {part.__name__: part for part in (direct, gp, fit, scale, growth, idle, overhead)}


def main():
    given = options(__doc__, 5, PARTS)
    for name in given.names:
        found = PARTS[name](given.seeds)
        show(name, pd.DataFrame([found]) if isinstance(found, dict) else found)


if __name__ == "__main__":
    main()
