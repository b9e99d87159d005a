"""Tables whose inputs are no plain sample: do the intervals hold the truth, or is the number withheld?"""

import itertools

import numpy as np
import pandas as pd
from scipy import linalg, stats

import kbsi
from benchmarks.common import ONE_CORE, OUTPUT, in_parallel, options, show
from kbsi.study.from_table import study_of_tables
from kbsi.study.sections import Model
from kbsi.tables.frames import from_memory

SLACK = 0.003  # the brute-force truth's own error


def filtered(keep):
    def draw(shape, rng, n):
        x = rng.uniform(-1, 1, (30 * n, 2))
        return x[keep(shape, *x.T)][:n]

    return draw


def parabola(shape, rng, n):
    a = rng.standard_normal(n)
    return np.c_[a, (a + shape[0]) ** 2 / 2 + (0.1 + 0.3 * shape[1]) * rng.standard_normal(n)] / 2


def wave(shape, rng, n):
    a = rng.uniform(-1, 1, n)
    return np.c_[a, np.sin((2 + 3 * shape[0]) * a) + (0.1 + 0.2 * shape[1]) * rng.standard_normal(n)]


def ring(shape, rng, n):
    angle, radius = (
        rng.uniform(0, (1 + shape[0]) * np.pi, n),
        1 + (0.05 + 0.15 * shape[1]) * rng.standard_normal(n),
    )
    return radius[:, None] * np.c_[np.cos(angle), np.sin(angle)]


def funnel(shape, rng, n):
    a = rng.standard_normal(n)
    return np.c_[a, np.exp((0.4 + 0.3 * shape[0]) * a) * rng.standard_normal(n)] / 2


def clusters(shape, rng, n):
    centres = 2 * shape[2 : 2 + 2 * (2 + int(3 * shape[0]))].reshape(-1, 2) - 1
    return centres[rng.integers(len(centres), size=n)] + (0.08 + 0.12 * shape[1]) * rng.standard_normal(
        (n, 2)
    )


# Each gives the inputs that depend on one another. Two independent ones are added.
SAMPLES = {
    "parabola": parabola,
    "wave": wave,
    "ring": ring,
    "funnel": funnel,
    "half-plane": filtered(lambda shape, a, b: a + (0.5 + shape[0]) * b < shape[1] - 0.5),
    "band": filtered(lambda shape, a, b: abs(a * b - 0.3 * shape[0]) < 0.1 + 0.1 * shape[1]),
    "fractions": lambda shape, rng, n: 3 * rng.dirichlet(0.8 + 3 * shape[:3], n) - 1,
    "clusters": clusters,
}


def factorial(levels, d):
    return np.array(list(itertools.product(levels, repeat=d)), float)


def fraction(rng, words):
    base = factorial([-1, 1], 4)
    return np.c_[base, np.transpose([base[:, word].prod(axis=1) for word in words])]


def box_behnken(rng):
    pairs = itertools.combinations(np.eye(4), 2)
    return np.vstack([np.zeros(4), *(factorial([-1, 1], 2) @ np.array(pair) for pair in pairs)])


def plackett_burman(rng):
    rows = np.vstack([linalg.circulant([1, 1, -1, 1, 1, 1, -1, -1, -1, 1, -1]), -np.ones(11)])
    return rows[:, rng.permutation(11)[:6]]


def orthogonal_array(rng):
    base = factorial(range(3), 3)
    return np.c_[base, (base[:, 0] + base[:, 1]) % 3, base.sum(axis=1) % 3] - 1


# The truth is for uniform inputs on [-1, 1], which is what such a design stands for.
DESIGNS = {
    "one at a time": lambda rng: np.vstack(
        [np.outer(np.linspace(-1, 1, rng.integers(5, 16)), e) for e in np.eye(4)]
    ),
    "resolution III": lambda rng: fraction(rng, [[0, 1], [1, 2, 3]]),
    "resolution IV": lambda rng: fraction(rng, [[0, 1, 2], [1, 2, 3]]),
    "Plackett-Burman": plackett_burman,
    "Box-Behnken": box_behnken,
    "central composite": lambda rng: np.vstack(
        [factorial([-0.5, 0.5], 4), np.eye(4), -np.eye(4), np.zeros(4)]
    ),
    "orthogonal array": orthogonal_array,
}


def copula_sample(rng, n, d):
    loadings = rng.standard_normal((d, 2)) * (rng.random((d, 1)) < 0.7)
    scores = rng.standard_normal((n, 2)) @ loadings.T + rng.standard_normal((n, d))
    return stats.norm.cdf(scores / np.sqrt(1 + (loadings**2).sum(axis=1)))


CLEAN = {
    "random": lambda rng, n, d: rng.random((n, d)),
    "Latin hypercube": lambda rng, n, d: stats.qmc.LatinHypercube(d, rng=rng).random(n),
    "Sobol'": lambda rng, n, d: stats.qmc.Sobol(d, rng=rng).random_base2(11)[:n] + 2.0**-31,
    "Halton": lambda rng, n, d: stats.qmc.Halton(d, rng=rng).random(n),
    "Gaussian copula": copula_sample,
}


FAMILIES = [
    stats.uniform(),
    stats.norm(),
    stats.lognorm(0.7),
    stats.triang(0.3),
    stats.loguniform(1, 100),
    stats.gamma(2),
    stats.randint(1, 6),
    stats.poisson(20),
    stats.bernoulli(0.4),
]


def clean_table(number):
    """Returns an ordinary table's kind, its inputs, its output, and the keys of its study.

    It has 30 to 2,000 rows and 2 to 20 inputs. Some are rounded or sorted, and some declare their laws.
    """
    rng = np.random.default_rng([number, 7])
    kind = list(CLEAN)[number % len(CLEAN)]
    n = int(np.exp(rng.uniform(np.log(30), np.log(2000))))
    d = int(rng.integers(2, min(20, n // 5) + 1))
    unit = CLEAN[kind](rng, n, d)
    laws = {f"x{j + 1}": FAMILIES[rng.integers(len(FAMILIES) if j else 6)] for j in range(d)}
    x = pd.DataFrame(
        {name: law.ppf(column) for (name, law), column in zip(laws.items(), unit.T, strict=True)}
    )
    y = random_model(rng, d)(stats.zscore(x.to_numpy()))
    content = {"inputs": laws} if rng.random() < 0.25 and kind != "Gaussian copula" else {}
    if not content and d > 2 and rng.random() < 0.3:
        level = np.searchsorted([0.3, 0.75], unit[:, -1])
        x[x.columns[-1]] = np.array(["clay", "sand", "silt"])[level]
        y = random_model(rng, d)(stats.zscore(np.c_[x.to_numpy()[:, :-1].astype(float), level]))
    if rng.random() < 0.3:
        x = x.round(int(rng.integers(2, 5)))
    order = np.argsort([x.x1, y, np.arange(n)][rng.choice(3, p=[0.05, 0.05, 0.9])], kind="stable")
    return kind, x.iloc[order].reset_index(drop=True), y[order], content


def random_model(rng, d):
    slopes, products = (
        rng.standard_normal(d),
        np.triu(rng.standard_normal((d, d)) * (rng.random((d, d)) < 0.4)),
    )
    return lambda x: x @ slopes + ((x @ products) * x).sum(axis=1) + 0.3 * np.sin(2 * x[:, 0])


def truth(model, x, tied):
    """First-order and independent total indices, from neighbours in a large sample. `tied` come first."""
    y, found = model(x), {}
    for j in range(x.shape[1]):
        means = y[np.argsort(x[:, j])].reshape(500, -1).mean(axis=1)
        found[f"x{j + 1}", "first"] = means.var() / y.var()
        # Two tied inputs: a neighbour in the one supplies the other. Three are fractions, which cannot move.
        order = np.argsort(x[:, 1 - j]) if j < tied == 2 else np.arange(len(x))
        moved = x[order]
        moved[:, j] = np.roll(moved[:, j], 0 if j < tied == 3 else 1)
        found[f"x{j + 1}", "total_independent"] = np.mean((model(moved) - y[order]) ** 2) / 2 / y.var()
    return found


def study(name, seed):
    rng, size = np.random.default_rng([seed, *name.encode()]), 500_000
    if name in DESIGNS:
        x, tied = DESIGNS[name](rng), 0
        large = rng.uniform(-1, 1, (size, x.shape[1]))
    elif name in CLEAN:
        x, tied, large = 2 * CLEAN[name](rng, 100, 4) - 1, 0, rng.uniform(-1, 1, (size, 4))
    else:
        large = SAMPLES[name](rng.random(12), rng, size)
        large, tied = np.c_[large, rng.uniform(-1, 1, (size, 2))], large.shape[1]
        x = large[: rng.integers(150, 400)]
    model = random_model(rng, x.shape[1])
    names = [f"x{j + 1}" for j in range(x.shape[1])]
    result = kbsi.analyze_runs(x, model(x), names, kernels=["quadratic"], measures=[], **ONE_CORE)
    rows = result.indices
    if "total_independent" not in set(rows.order):  # the inputs were taken as independent
        rows = rows.replace({"order": {"total": "total_independent"}})
    rows = rows.set_index(["input", "order"]).join(
        pd.Series(truth(model, large, tied), name="truth").rename_axis(["input", "order"]), how="inner"
    )
    held = (rows.low - SLACK <= rows.truth) & (rows.truth <= rows.high + SLACK)
    withheld = rows.estimate.isna()
    found = {
        "held": held.where(~withheld).astype(float),
        "withheld": withheld,
        "error": abs(rows.estimate - rows.truth),
    }
    return rows.assign(kind=name, seed=seed, half_width=(rows.high - rows.low) / 2, **found).reset_index()


def false_alarm(number):
    """The test of the law depends on the inputs alone, so no emulator is fitted."""
    kind, x, y, content = clean_table(number)
    try:
        found, _ = study_of_tables(content, from_memory(x, "x"), from_memory(y, "y"), Model(data="x"))
    except kbsi.InputError:
        return {"kind": kind, "stopped": True, "withheld": False, "widened": False}
    return {
        "kind": kind,
        "stopped": False,
        "withheld": bool(found.doubts),
        "widened": found.estimated.unvisited > 0,
    }


def main():
    given = options(__doc__, 4, [*SAMPLES, *DESIGNS, *CLEAN])
    if set(given.names) & set(CLEAN):
        cases = [(100 * seed + k,) for seed in given.seeds for k in range(100)]
        clean = pd.DataFrame(in_parallel(false_alarm, cases, given.workers))
        share = (clean.stopped | clean.withheld).mean()
        show(f"Clean tables that stop or withhold: {share:.1%} of {len(clean)}", clean.groupby("kind").mean())
    cases = [(name, seed) for name in given.names if name != "Gaussian copula" for seed in given.seeds]
    rows = pd.concat(in_parallel(study, cases, given.workers))
    rows.to_csv(OUTPUT / "tables.csv", index=False)
    rows["family"] = np.select(
        [rows.kind.isin(SAMPLES), rows.kind.isin(DESIGNS)], ["samples", "designs"], "clean"
    )
    for key in ("kind", "family"):
        show(
            f"Intervals, by {key}",
            rows.groupby(key, sort=False)[["held", "withheld", "error", "half_width"]].mean(),
        )


if __name__ == "__main__":
    main()
