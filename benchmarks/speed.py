"""Speed as a ratio to a peer in the same run, with peak memory. Each measurement has a process of its own."""

import compileall
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import psutil
from scipy import stats
from threadpoolctl import threadpool_limits

import kbsi
from benchmarks.common import FIXED, ONE_CORE, in_parallel, options, show
from benchmarks.many_outputs import SIMULATORS
from benchmarks.models import MODELS, sobol_g
from benchmarks.real_size import MODELS as REAL_SIZE
from benchmarks.real_size import SEALED
from benchmarks.simulators import standardised
from kbsi.methods.fitting import Fitting
from kbsi.pipeline.plan import Site
from kbsi.pipeline.planning import plan_of
from kbsi.pipeline.resources import cost_of
from kbsi.study.loading import load_content

G = MODELS["sobol_g"]
DIRECT_RUNS = 786_432


def timed(function, *arguments, **keywords):
    started = time.perf_counter()
    function(*arguments, **keywords)
    return time.perf_counter() - started


class PeakMemory:
    """Of a process and all its descendants, in GB. Pages that they share count once."""

    def __init__(self, pid):
        self.gigabytes, self._process, self._done = 0.0, psutil.Process(pid), threading.Event()

    def __enter__(self):
        threading.Thread(target=self._watch, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._done.set()

    def _watch(self):
        while not self._done.wait(0.3):
            with suppress(psutil.Error):
                processes = [self._process, *self._process.children(recursive=True)]
                self.gigabytes = max(
                    self.gigabytes, sum(each.memory_full_info().pss for each in processes) / 1e9
                )


def alone(function, *arguments):
    """The function's result, and its processes' peak memory in GB."""
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn) as pool, PeakMemory(pool.submit(os.getpid).result()) as peak:
        return pool.submit(function, *arguments).result(), peak.gigabytes


def warm_up():
    """Imports are not part of a method's time, for kbsi or for its peers."""
    for method in ("gp", "nw"):
        kbsi.analyze(lambda x: x[:, 0] ** 3, {"x": stats.uniform()}, method, 12, **ONE_CORE)


def direct_seconds(who, seeds):
    from benchmarks import peers

    kbsi.analyze(G.function, G.inputs, "direct", 500)
    runs = {
        "kbsi": lambda seed: kbsi.analyze(G.function, G.inputs, "direct", DIRECT_RUNS, seed=seed, **ONE_CORE),
        "peer": lambda seed: peers.salib(G, seed, DIRECT_RUNS),
    }
    with threadpool_limits(1):
        return float(np.median([timed(runs[who], seed) for seed in seeds]))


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
    (seconds, memory), (their_seconds, their_memory) = (
        alone(direct_seconds, who, seeds) for who in ("kbsi", "peer")
    )
    return {
        "kbsi s": seconds,
        "peer s": their_seconds,
        "ratio": seconds / their_seconds,
        "kbsi GB": memory,
        "peer GB": their_memory,
        "kbsi RMSE": ours,
        "SciPy RMSE": theirs,
        "RMSE ratio": ours / theirs,
    }


def _study_and_peers(name, seed):
    from benchmarks import peers

    warm_up()
    model, seconds = REAL_SIZE[name], {}
    tools = {
        "kbsi": lambda: kbsi.analyze(
            model.function, model.inputs, "gp", model.runs, rounds=1, seed=seed, **ONE_CORE
        ),
        "scikit-learn": lambda: peers.scikit_learn(standardised(model), seed),
        "OpenTURNS": lambda: peers.openturns(standardised(model), seed),
    }
    for tool, run in tools.items():
        started = time.process_time()
        run()
        seconds[tool] = time.process_time() - started
    print(name, seconds, file=sys.stderr)
    return seconds


def gp(seeds):
    """CPU seconds of a default study of each sealed model, beside the peers' for Sobol' point values."""
    times = in_parallel(_study_and_peers, [(name, seeds[0]) for name in SEALED], 2)
    table = pd.DataFrame(times, index=SEALED)
    table.loc["geometric mean"] = stats.gmean(table)
    return table.assign(ratio=table["kbsi"] / table["scikit-learn"])


def _many_outputs(name, whole, cores):
    warm_up()
    options = {"cores": cores, "progress": False}
    if name in SIMULATORS:
        own = SIMULATORS[name]
        function = own.function if whole else lambda x: next(iter(own.function(x).values()))
        return timed(
            kbsi.analyze,
            function,
            own.inputs,
            "gp",
            own.runs,
            rounds=1,
            derived=own.events if whole else None,
            **options,
        )
    table = json.loads(Path(name).read_text())
    x, y = np.array(table["X_train"]), np.array(table["Y_train"])
    return timed(kbsi.analyze_runs, x, y if whole else y[:, 0], table["x_labels"], **options)


def outputs(seeds):
    """Many outputs against the first alone, and two cores against one, as medians of turns.

    The environment variable CARDIAC_TABLE may name GPErks' Stefano_8p_sham.json, which adds that table.
    """
    rows = {}
    for name in [*SIMULATORS, *filter(None, [os.environ.get("CARDIAC_TABLE")])]:
        cases = ((False, 1), (True, 1), (True, 2))
        turns = [[alone(_many_outputs, name, *case) for case in cases] for _ in seeds]
        (one, _), (many, _), (on_two, memory) = np.median(turns, axis=0)
        rows[Path(name).stem] = {
            "one s": one,
            "all s": many,
            "ratio": many / one,
            "two cores' gain": many / on_two,
            "GB": memory,
        }
        print(name, np.round(turns, 1).tolist(), file=sys.stderr)
    return pd.DataFrame(rows).T


def _fit_and_peer(name, seeds):
    from benchmarks import peers

    model, inner, times = REAL_SIZE[name], Fitting.fit, []

    def timed_fit(*arguments):
        started = time.perf_counter()
        inner(*arguments)
        times.append(time.perf_counter() - started)
        raise InterruptedError  # the rest of the study is not needed

    warm_up()
    with mock.patch.object(Fitting, "fit", timed_fit):
        for seed in seeds:
            with suppress(InterruptedError):
                kbsi.analyze(model.function, model.inputs, "gp", model.runs, rounds=1, seed=seed, **ONE_CORE)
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
    inputs = {f"x{j}": {"distribution": "uniform", "low": 0, "high": 1} for j in range(d)}
    loaded = load_content(
        {
            "inputs": inputs,
            "model": {"results": "none.csv"},
            "methods": {method: {"runs": runs} | FIXED[method]},
        },
        Path(),
    )
    plan = plan_of(loaded, Path(), Site(2))
    plan.outputs = outputs
    cost = cost_of(plan, plan.rounds[0], cores=2)
    stated = {"stated s": cost.seconds, "stated GB": cost.megabytes / 1000}
    return {
        "seconds": timed(kbsi.analyze, model, inputs, method, runs, cores=2, progress=False, **FIXED[method])
    } | stated


def _sizes(cases):
    rows = {}
    for case in cases:
        times, memory = alone(_scaled, *case)
        rows[case] = times | {"GB": memory}
        print(case, rows[case], flush=True)
    return pd.DataFrame(rows).T.rename_axis(["method", "runs", "inputs", "outputs"])


def scale(seeds):
    """On two cores, beside what `kbsi check` states."""
    cases = [
        ("gp", 60, 5, 1),
        ("gp", 400, 40, 1),
        ("nw", 1000, 10, 1),
        ("gp", 2000, 30, 1),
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


def pipeline(seeds):
    """`kbsi run` on the study that `kbsi init` writes, against a script that calls `kbsi.analyze` on it."""
    script = (
        "import kbsi, model, yaml; study = yaml.safe_load(open('study.yaml').read().replace('e9', '.0e+9')); "
        "kbsi.analyze(model.deflection, study['inputs'], **study['methods']['gp'])"
    )
    compileall.compile_dir(Path(kbsi.__file__).parent, quiet=1)  # as pip does
    warm_up()  # Numba compiles only once for an installation
    rows = {}
    for label, changed in (("in rounds", "rounds: 4"), ("fixed design", "rounds: 1")):
        times = []
        for _ in seeds:
            with tempfile.TemporaryDirectory() as folder:
                _command(folder, "kbsi", "init")
                study = Path(folder, "study.yaml")
                study.write_text(study.read_text().replace("# rounds: 4", changed))
                Path(folder, "script.py").write_text(script)
                times.append([_command(folder, "kbsi", "run", "study.yaml"), _command(folder, "script")])
        run, library = np.median(times, axis=0)
        rows[label] = {"kbsi run s": run, "kbsi.analyze s": library, "difference": run - library}
    return pd.DataFrame(rows).T


def overhead(seeds):
    """The whole of `kbsi run` on one core, report included, against a bare loop of its command."""
    rows = {}
    for runs in (1000, 10_000):
        with tempfile.TemporaryDirectory() as folder:
            (Path(folder) / "s.yaml").write_text(
                "inputs: {x: {distribution: uniform, low: 0, high: 1}, z: {distribution: uniform, low: "
                "0, high: 1}}\n"
                f'model: {{command: [echo, "{{{{x}}}}"], intended: z}}\nmethods: '
                f"{{direct: {{runs: {round(1.25 * runs)}}}}}\nkernels: [quadratic]"
            )
            whole = _command(folder, "kbsi", "run", "s.yaml", "--cores", "1")
            made = len(list(Path(folder).glob("results/s/store/*/runs/*/*.json")))
            logs = Path(folder).glob("results/s/work/*/worker-*.log")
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


PARTS = {part.__name__: part for part in (direct, gp, fit, outputs, pipeline, scale, growth, idle, overhead)}


def main():
    given = options(__doc__, 5, PARTS)
    for name in given.names:
        found = PARTS[name](given.seeds)
        show(name, pd.DataFrame([found]) if isinstance(found, dict) else found)


if __name__ == "__main__":
    main()
