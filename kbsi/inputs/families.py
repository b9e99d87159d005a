"""Marginals from the mappings that users write, and from SciPy objects."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import stats

from kbsi.base.errors import InputError, listing, nearest
from kbsi.inputs.marginals import Discrete, Empirical, Fixed, Marginal, ScipyMarginal, Value

_MOST_LEVELS = 4096
_POSITIVE = ("std", "log_std", "alpha", "beta", "shape", "scale", "rate")
LIST_PARAMETERS = ("values", "probabilities", "quantiles")
NOTES = ("unit", "description")  # for the report; they are no part of the law


def loguniform(low: float, high: float) -> Any:
    if low <= 0:
        raise InputError(
            f"'low' is {low:g}, but a log-uniform input is positive. Give the bounds on the real scale, not "
            "as exponents."
        )
    return stats.loguniform(low, high)


def lognormal(
    mean: float | None = None,
    std: float | None = None,
    log_mean: float | None = None,
    log_std: float | None = None,
) -> Any:
    if mean and mean > 0 and std and log_mean is log_std is None:
        variance = math.log1p((std / mean) ** 2)
        return stats.lognorm(math.sqrt(variance), scale=mean * math.exp(-variance / 2))
    if log_mean is not None and abs(log_mean) <= 700 and log_std and mean is std is None:
        return stats.lognorm(log_std, scale=math.exp(log_mean))
    raise InputError(
        "give a positive 'mean' and a 'std' (of the input), or a 'log_mean' within ±700 and a 'log_std' (of "
        "its logarithm)."
    )


def triangular(low: float, high: float, mode: float | None = None) -> Any:
    peak = 0.5 if mode is None else (mode - low) / (high - low)
    if not 0 <= peak <= 1:
        raise InputError(f"'mode' is {mode:g}. Give a value between 'low' and 'high'.")
    return stats.triang(peak, low, high - low)


def integer(low: float, high: float) -> Any:
    if low % 1 or high % 1 or low < -(2**63) or high + 1 >= 2**64:
        raise InputError("'low' and 'high' must be whole numbers of less than 64 bits. Both are included.")
    return stats.randint(int(low), int(high) + 1)


def boolean(p: float = 0.5) -> Marginal:
    if not 0 < p < 1:
        raise InputError(f"'p' is {p:g}. Give the probability of true, between 0 and 1.")
    return Discrete((False, True), np.array([1 - p, p]))


def categorical(values: Sequence[Value], probabilities: Sequence[float] | None = None) -> Marginal:
    if any(isinstance(value, str) for value in values):
        values = [str(value) for value in values]
    if len(set(values)) != len(values) or len(values) < 2:
        raise InputError("'values' must list two or more values, each once.")
    shares = [1 / len(values)] * len(values) if probabilities is None else probabilities
    if len(shares) != len(values) or min(shares) <= 0 or abs(sum(shares) - 1) > 1e-6:
        raise InputError("'probabilities' must give each value a number above 0, and add up to 1.")
    # Sorting makes the order in which the values were declared irrelevant.
    ordered, weights = zip(*sorted(zip(values, shares, strict=True)), strict=True)
    return Discrete(ordered, np.array(weights) / sum(weights))


def fixed(value: Value) -> Marginal:
    return Fixed((value,), np.ones(1))


def empirical(quantiles: Sequence[float]) -> Marginal:
    if len(set(quantiles)) < 2 or np.diff(quantiles).min() < 0:
        raise InputError("'quantiles' must list numbers that rise from the minimum to the maximum.")
    return Empirical(np.array(quantiles, float))


FAMILIES: dict[str, Callable[..., Any]] = {
    "uniform": lambda low, high: stats.uniform(low, high - low),
    "loguniform": loguniform,
    "normal": lambda mean, std: stats.norm(mean, std),
    "lognormal": lognormal,
    "triangular": triangular,
    "beta": lambda alpha, beta, low=0, high=1: stats.beta(alpha, beta, low, high - low),
    "gamma": lambda shape, scale: stats.gamma(shape, scale=scale),
    "weibull": lambda shape, scale: stats.weibull_min(shape, scale=scale),
    "gumbel": lambda location, scale: stats.gumbel_r(location, scale),
    "exponential": lambda rate: stats.expon(scale=1 / rate),
    "cauchy": lambda location, scale: stats.cauchy(location, scale),
    "integer": integer,
    "boolean": boolean,
    "categorical": categorical,
    "empirical": empirical,
    "fixed": fixed,
}


def marginal_from(declared: Any) -> Marginal:
    """Makes a marginal of a mapping as in the study file, or of a SciPy distribution."""
    if not isinstance(declared, Mapping):
        return _from_scipy(declared, -np.inf, np.inf)
    parameters = dict(declared)
    if "distribution" not in parameters:
        raise InputError("'distribution' is missing. Write, say, {distribution: uniform, low: 0, high: 1}.")
    name = str(parameters.pop("distribution"))
    cut = parameters.pop("truncate", None)
    family = _family(name)
    _check_parameters(name, family, parameters)
    law = family(**parameters)
    if not isinstance(law, Marginal):
        return _from_scipy(law, *_bounds(cut))
    if cut is not None:
        raise InputError(f"'truncate' does not apply to {name}. Remove it.")
    return law


def _family(name: str) -> Any:
    if family := FAMILIES.get(name.casefold().replace("-", "").replace("_", "")):
        return family
    family = getattr(stats, name.removeprefix("scipy."), None)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        hint = nearest("normal" if name.casefold().startswith("gauss") else name, [*FAMILIES, "dirichlet"])
        raise InputError(f"unknown distribution '{name}'. {hint} SciPy's are written as scipy.NAME.")
    return family


def parameters_of(family: Any) -> dict[str, bool]:
    """Returns the parameters of one of FAMILIES, or of SciPy's, and whether each is required."""
    if inspect.isfunction(family):
        return {name: p.default is p.empty for name, p in inspect.signature(family).parameters.items()}
    shapes = dict.fromkeys((family.shapes or "").replace(",", " ").split(), True)
    return shapes | {"loc": False} | ({"scale": False} if isinstance(family, stats.rv_continuous) else {})


def _check_parameters(name: str, family: Any, given: Mapping[str, Any]) -> None:
    """Checks all that follows from a parameter's name, which means the same in each of FAMILIES."""
    known = parameters_of(family)
    for key, value in given.items():
        if key not in known:
            hint = nearest(key, [*known, "truncate", "size", *NOTES])
            if key in ("low", "high"):
                hint = "To cut its tails, write truncate: [low, high]."
            raise InputError(f"{name} has no parameter '{key}'. {hint}")
        if key in LIST_PARAMETERS and not isinstance(value, list | tuple):
            raise InputError(f"'{key}' must be a list, as in [1, 2].")
        for item in value if key in LIST_PARAMETERS else [value]:
            is_a_label = key in ("value", "values") and isinstance(item, str | bool)
            if not (is_a_label or _is_number(item)):
                raise InputError(
                    f"'{key}' cannot take {item!r}. Give a finite number, with a point for decimals."
                )
        if key in _POSITIVE and value <= 0 and family in FAMILIES.values():
            raise InputError(f"'{key}' is {value:g}. Give a value above 0.")
    if missing := [f"'{key}'" for key in known if known[key] and key not in given]:
        raise InputError(f"{name} needs {listing(missing)}.")
    if given.get("low", 0) >= given.get("high", 1):  # the defaults are beta's
        raise InputError("'low' must be below 'high'. Swap them, or use distribution: fixed.")


def _is_number(value: Any) -> bool:
    return (
        isinstance(value, int | float | np.integer | np.floating)
        and not isinstance(value, bool)
        and bool(-1e300 < value < 1e300)
    )


def _bounds(cut: Any) -> tuple[float, float]:
    match cut:
        case None:
            return -np.inf, np.inf
        case [low, high] if all(end in (None, -np.inf, np.inf) or _is_number(end) for end in cut):
            low, high = -np.inf if low is None else low, np.inf if high is None else high
            if low < high:
                return low, high
    raise InputError("'truncate' must be [low, high], with low below high, and null for an open end.")


def _from_scipy(law: Any, low: float, high: float) -> Marginal:
    whole = isinstance(getattr(law, "dist", law), stats.rv_discrete)
    if hasattr(law, "icdf"):  # SciPy's newer classes, such as stats.Normal
        # Their base classes are not public, and the pmf of a transformed law recurses without end.
        whole = any(kind.__name__ == "DiscreteDistribution" for kind in type(law).__mro__)
        law = SimpleNamespace(
            ppf=law.icdf, isf=law.iccdf, cdf=law.cdf, sf=law.ccdf, pmf=getattr(law, "pmf", None)
        )
    if not hasattr(law, "ppf") or bool(getattr(law, "numargs", None)):
        raise InputError(
            f"{law!r} is no distribution. Write, say, {{distribution: uniform, low: 0, high: 1}}, "
            "or from Python give a frozen SciPy distribution."
        )
    with np.errstate(all="ignore"):
        median = law.ppf(0.5)
    if np.ndim(median) or not np.isfinite(median):
        raise InputError("SciPy rejects these parameters. Check them against its documentation.")
    marginal = ScipyMarginal(law, low, high, whole)
    if not marginal.mass > 0:
        raise InputError("'truncate' leaves no probability. Give bounds that the distribution reaches.")
    first, last = marginal.ppf(np.array([1e-10, 1 - 1e-10]))
    if not np.isfinite(last - first) or first == last:
        raise InputError("these parameters give one value only, or values that overflow. Check them.")
    if not whole:
        return marginal
    unshifted, shift = _unshifted(law)
    if hasattr(unshifted, "xk"):  # from rv_discrete(values=...)
        levels, weights = np.asarray(unshifted.xk), np.asarray(unshifted.pk)
    elif last - first < _MOST_LEVELS:
        levels = np.arange(round(first - shift), round(last - shift) + 1)
        weights = unshifted.pmf(levels)
    else:
        return marginal
    levels = levels + (int(shift) if shift == int(shift) else shift)
    return Discrete(tuple(levels[weights > 0].tolist()), weights[weights > 0] / weights.sum())


def _unshifted(law: Any) -> tuple[Any, float]:
    """Returns a discrete law without its `loc`, and that `loc`, which need not be a whole number."""
    if not hasattr(law, "dist"):
        return law, 0
    count = law.dist.numargs
    keywords = dict(law.kwds)
    shift = keywords.pop("loc", law.args[count] if len(law.args) > count else 0)
    return (law.dist(*law.args[:count], **keywords) if count else law.dist), shift
