"""What the benchmarks share: a cache for slow references, worker processes, and printing."""

import argparse
import json
import multiprocessing
from pathlib import Path

from threadpoolctl import threadpool_limits

OUTPUT = Path(__file__).parent / "output"
ONE_CORE = {"cores": 1, "progress": False}  # for a study beside others
FIXED = {"gp": {"rounds": 1}, "nw": {}, "db": {}, "direct": {}}  # each method's options for a fixed design


def cached(name, compute):
    """For truths and peers only. Delete benchmarks/output to compute them again."""
    path = OUTPUT / f"{name}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(compute()))
    return json.loads(path.read_text())


def options(description, seeds, names=()):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*", default=list(names), help="a subset of: " + ", ".join(names))
    parser.add_argument("--seeds", type=int, default=seeds)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=2)
    given = parser.parse_args()
    given.seeds = range(given.first_seed, given.first_seed + given.seeds)
    return given


def _on_one_thread(function, *arguments):
    with threadpool_limits(1):
        return function(*arguments)


def in_parallel(function, cases, workers):
    if workers == 1:
        return [_on_one_thread(function, *case) for case in cases]
    with multiprocessing.get_context("spawn").Pool(workers) as pool:
        return pool.starmap(_on_one_thread, [(function, *case) for case in cases], chunksize=1)


def show(title, table):
    print(f"\n{title}\n{table.to_string(float_format=lambda value: f'{value:.3g}')}", flush=True)
