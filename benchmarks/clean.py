"""How often is a study or a table that has nothing wrong with it stopped, or a number withheld?"""

from itertools import count

import numpy as np
import pandas as pd

import kbsi
from benchmarks import mechanistic, models, real_size
from benchmarks.common import FIXED, ONE_CORE, in_parallel, options
from benchmarks.mechanistic.truth import MODELS
from benchmarks.tables import clean_table

NAMES = [*mechanistic.MODELS, *models.MODELS, *real_size.DEVELOPMENT]


def outcome(analysis):
    """Returns the reason for a stop or for a withheld number, or else nothing."""
    try:
        result = analysis()
    except (kbsi.InputError, kbsi.StudyError) as error:
        return str(error)
    tables = [result.indices, result.tests, result.outputs, result.ranges]
    return next((max(table.withheld) for table in tables if "withheld" in table), "")


def study(seed):
    """The models take turns. A third of the studies have an event, and a fifth sample directly."""
    name = NAMES[seed % len(NAMES)]
    model = MODELS[name]
    y = model.function(model.at(np.random.default_rng(seed).random((1000, len(model.laws)))))
    derived = {"high": f"y > {np.quantile(y, 0.8):.6g}"} if seed % 3 == 0 else None
    method, runs = ("direct", None) if seed % 5 == 4 else ("gp", model.runs)
    keys = {"derived": derived, "seed": seed, "measures": [], "kernels": ["quadratic", "l1"], **ONE_CORE}
    return f"{name}, {method}", outcome(
        lambda: kbsi.analyze(model.function, model.inputs, method, runs, **FIXED[method], **keys)
    )


def table(seed):
    """Takes the first of this seed's tables that is small enough for a quick fit."""
    candidates = map(clean_table, count(1001 * seed, 5))
    kind, x, y, keys = next(table for table in candidates if len(table[1]) <= 150 and table[1].shape[1] <= 6)
    keys |= {"measures": [], "kernels": ["quadratic"], **ONE_CORE}
    return f"{kind}, {x.shape}", outcome(lambda: kbsi.analyze_runs(x, y, **keys))


def main():
    given = options(__doc__, 100, ["studies", "tables"])
    for kind in given.names:
        cases = [(seed,) for seed in given.seeds]
        rows = pd.DataFrame(
            in_parallel({"studies": study, "tables": table}[kind], cases, given.workers),
            columns=["case", "reason"],
        )
        troubled = rows[rows.reason != ""]
        print(f"Of {len(rows)} clean {kind}, {len(troubled)} were stopped or had a number withheld.")
        for seed, (case, reason) in troubled.iterrows():
            print(f"  {seed}, {case}: {reason}")


if __name__ == "__main__":
    main()
