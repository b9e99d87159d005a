"""The level and the power of the test on emulated results."""

import numpy as np
import pandas as pd

import kbsi
from benchmarks.common import FIXED, ONE_CORE, in_parallel, options, show
from benchmarks.models import MODELS, between, ishigami, unit
from kbsi.base.workers import Workers
from kbsi.methods.fitting import Fitting
from kbsi.simulators.hosts import InProcess
from kbsi.simulators.python import VectorisedModel
from kbsi.stages import sampling
from kbsi.study.loading import load_content

CIRCLE = between(*[(-np.pi, np.pi)] * 7)
# Each has four idle inputs, the last four. They range from well fitted to poorly fitted and noisy.
CASES = {
    "smooth": (lambda x, rng: np.exp(x[:, 0]) * (1 + x[:, 1]), unit(6), 30),
    "ishigami": (lambda x, rng: ishigami(x), CIRCLE, 60),
    "jump": (lambda x, rng: MODELS["oblique_jump"].function(x), unit(8), 50),
    "noisy": (lambda x, rng: x[:, 0] + 0.3 * rng.normal(size=len(x)), unit(5), 60),
}


def rejections(function, laws, runs, method, seed):
    """The stages up to the test. The indices, which take most of a study's time, are not needed."""
    inputs, rng = {f"x{j + 1}": law for j, law in enumerate(laws)}, np.random.default_rng(seed)
    if method == "rounds":  # the GP's default, which only a whole study goes through
        asked = {"runs": runs, "kernels": ["quadratic"], "measures": [], "seed": seed, **ONE_CORE}
        return (
            kbsi.analyze(lambda x: function(x, rng), inputs, **asked).tests.query("test == 'holdout'").p_value
            <= 0.05
        )
    study = load_content(
        {"inputs": inputs, "seed": seed, "methods": {method: {"runs": runs} | FIXED[method]}}, None
    ).study
    design = study.methods[method].design(runs)
    simulator = VectorisedModel(InProcess(lambda x: function(x, rng)), ())
    made = sampling.simulate(study, simulator, design, slice(0, runs), None)
    gathered = sampling.gather(study, design, (chunk for chunk, _ in made))
    return Fitting(study.methods[method], gathered).fit(Workers()).validation.tests.p_value <= 0.05


def level(case, method, seed):
    return [
        {"case": case, "method": method, "rejected": rejected}
        for rejected in rejections(*CASES[case], method, seed)[-4:]
    ]


def power(seed):
    model = MODELS["ishigami"]
    return kbsi.analyze(
        model.function, model.inputs, "gp", 120, rounds=1, kernels=["quadratic"], seed=seed
    ).tests.dependent[2]


def main():
    given = options(__doc__, 25, ["gp", "rounds", "nw"])
    cases = [(case, method, seed) for case in CASES for method in given.names for seed in given.seeds]
    rows = pd.DataFrame([row for rows in in_parallel(level, cases, given.workers) for row in rows])
    show(
        "Idle inputs rejected at the 5% level",
        rows.pivot_table("rejected", "case", "method", ["mean", "count"], margins=True),
    )
    found = in_parallel(power, [(seed,) for seed in given.seeds[:20]], given.workers)
    print(f"\nThe GP found Ishigami's x3 with 120 runs in {sum(found)} of {len(found)} studies.")


if __name__ == "__main__":
    main()
