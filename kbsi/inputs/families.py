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
LIST_PARAMETERS = ("values", "probabilities", "quantiles")
NOTES = ("unit", "description")  # for the report; they are no part of the law


def _positive(**parameters: float) -> None:
    for name, value in parameters.items():
        if value <= 0:
            raise InputError(f"'{name}' is {value:g}. Give a value above 0.")


def _width(low: float, high: float) -> float:
    if low >= high:
        raise InputError(
            f"'low' ({low:g}) must be below 'high' ({high:g}). Swap them, or use distribution: fixed."
        )
    return high - low


def uniform(low: float, high: float) -> Any:
    return stats.uniform(low, _width(low, high))


def loguniform(low: float, high: float) -> Any:
    if low <= 0:
        raise InputError(
            f"'low' is {low:g}, but a log-uniform input is positive. Give the bounds on the real scale, not "
            "as exponents."
        )
    _width(low, high)
    return stats.loguniform(low, high)


def normal(mean: float, std: float) -> Any:
    _positive(std=std)
    return stats.norm(mean, std)


def lognormal(
    mean: float | None = None,
    std: float | None = None,
    log_mean: float | None = None,
    log_std: float | None = None,
) -> Any:
    if mean is not None and std is not None and log_mean is None and log_std is None:
        _positive(mean=mean, std=std)
        variance = math.log1p((std / mean) ** 2)
        return stats.lognorm(math.sqrt(variance), scale=mean * math.exp(-variance / 2))
    if log_mean is not None and log_std is not None and mean is None and std is None:
        _positive(log_std=log_std)
        if abs(log_mean) > 700:
            raise InputError(f"'log_mean' is {log_mean:g}. For the real scale, use 'mean' and 'std'.")
        return stats.lognorm(log_std, scale=math.exp(log_mean))
    raise InputError("give 'mean' and 'std' (of the input) or 'log_mean' and 'log_std' (of its logarithm).")


def triangular(low: float, high: float, mode: float | None = None) -> Any:
    width = _width(low, high)
    if mode is not None and not low <= mode <= high:
        raise InputError(f"'mode' is {mode:g}. Give a value between 'low' and 'high'.")
    return stats.triang(0.5 if mode is None else (mode - low) / width, low, width)


def beta(alpha: float, beta: float, low: float = 0, high: float = 1) -> Any:
    _positive(alpha=alpha, beta=beta)
    return stats.beta(alpha, beta, low, _width(low, high))


def gamma(shape: float, scale: float) -> Any:
    _positive(shape=shape, scale=scale)
    return stats.gamma(shape, scale=scale)


def weibull(shape: float, scale: float) -> Any:
    _positive(shape=shape, scale=scale)
    return stats.weibull_min(shape, scale=scale)


def gumbel(location: float, scale: float) -> Any:
    _positive(scale=scale)
    return stats.gumbel_r(location, scale)


def exponential(rate: float) -> Any:
    _positive(rate=rate)
    return stats.expon(scale=1 / rate)


def cauchy(location: float, scale: float) -> Any:
    _positive(scale=scale)
    return stats.cauchy(location, scale)


def integer(low: float, high: float) -> Any:
    if low != int(low) or high != int(high):
        raise InputError("'low' and 'high' must be whole numbers. Both are included.")
    _width(low, high)
    return stats.randint(int(low), int(high) + 1)


def boolean(p: float = 0.5) -> Marginal:
    if not 0 < p < 1:
        raise InputError(f"'p' is {p:g}. Give the probability of true, between 0 and 1.")
    return Discrete((False, True), np.array([1 - p, p]))


def categorical(values: Sequence[Value], probabilities: Sequence[float] | None = None) -> Marginal:
    if not all(isinstance(value, str) or _is_number(value) or isinstance(value, bool) for value in values):
        raise InputError("'values' must hold labels or finite numbers.")
    if any(isinstance(value, str) for value in values):
        values = [str(value) for value in values]
    if len(set(values)) != len(values) or len(values) < 2:
        raise InputError("'values' must list two or more values, each once.")
    shares = [1 / len(values)] * len(values) if probabilities is None else probabilities
    valid = len(shares) == len(values) and all(_is_number(share) and share > 0 for share in shares)
    if not valid or abs(sum(shares) - 1) > 1e-6:
        raise InputError("'probabilities' must give each value a number above 0, and add up to 1.")
    # Sorting makes the order in which the values were declared irrelevant.
    ordered, weights = zip(*sorted(zip(values, shares, strict=True)), strict=True)
    return Discrete(ordered, np.array(weights) / sum(weights))


def fixed(value: Value) -> Marginal:
    if not (isinstance(value, str | bool) or _is_number(value)):
        raise InputError(f"'value' is {value!r}. Give a finite number or a label.")
    return Fixed((value,), np.ones(1))


def empirical(quantiles: Sequence[float]) -> Marginal:
    valid = len(quantiles) > 1 and all(map(_is_number, quantiles))
    if not valid or np.any(np.diff(quantiles) < 0) or quantiles[0] == quantiles[-1]:
        raise InputError("'quantiles' must list numbers that rise from the minimum to the maximum.")
    return Empirical(np.array(quantiles, float))


FAMILIES: dict[str, Callable[..., Any]] = {
    family.__name__: family
    for family in (
        uniform,
        loguniform,
        normal,
        lognormal,
        triangular,
        beta,
        gamma,
        weibull,
        gumbel,
        exponential,
        cauchy,
        integer,
        boolean,
        categorical,
        empirical,
        fixed,
    )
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
    family, required, optional = _family(name)
    _check_parameters(name, parameters, required, optional)
    law = family(**parameters)
    if not isinstance(law, Marginal):
        return _from_scipy(law, *_bounds(cut))
    if cut is not None:
        raise InputError(f"'truncate' does not apply to {name}. Remove it.")
    return law


def _family(name: str) -> tuple[Callable[..., Any], list[str], list[str]]:
    own = FAMILIES.get(name.casefold().replace("-", "").replace("_", ""))
    if own:
        parameters = inspect.signature(own).parameters.values()
        required = [p.name for p in parameters if p.default is p.empty]
        return own, required, [p.name for p in parameters if p.name not in required]
    found = getattr(stats, name.removeprefix("scipy."), None)
    if not isinstance(found, stats.rv_continuous | stats.rv_discrete):
        hint = nearest("normal" if name.casefold().startswith("gauss") else name, FAMILIES)
        raise InputError(f"unknown distribution '{name}'. {hint} SciPy's are written as scipy.NAME.")
    shapes = found.shapes.replace(" ", "").split(",") if found.shapes else []
    return found, shapes, ["loc", "scale"] if isinstance(found, stats.rv_continuous) else ["loc"]


def _check_parameters(name: str, given: Mapping[str, Any], required: list[str], optional: list[str]) -> None:
    for key, value in given.items():
        if key not in required + optional:
            hint = nearest(key, [*required, *optional, "truncate", *NOTES])
            if key in ("low", "high"):
                hint = "To cut its tails, write truncate: [low, high]."
            raise InputError(f"{name} has no parameter '{key}'. {hint}")
        if key in LIST_PARAMETERS:
            if not isinstance(value, list | tuple):
                raise InputError(f"'{key}' must be a list, as in [1, 2].")
        elif not _is_number(value) and key != "value":
            raise InputError(f"'{key}' is {value!r}. Give a finite number, with a point for decimals.")
    if missing := [f"'{key}'" for key in required if key not in given]:
        raise InputError(f"{name} needs {listing(missing)}.")


def _is_number(value: Any) -> bool:
    return (
        isinstance(value, int | float | np.integer | np.floating)
        and not isinstance(value, bool)
        and bool(-1e300 < value < 1e300)
    )


def _bounds(cut: Any) -> tuple[float, float]:
    if cut is None:
        return -np.inf, np.inf
    open_ends = (None, -np.inf, np.inf)
    if (
        not isinstance(cut, list | tuple)
        or len(cut) != 2
        or not all(e in open_ends or _is_number(e) for e in cut)
    ):
        raise InputError("'truncate' must be [low, high], with null for an open end.")
    low = -np.inf if cut[0] is None else cut[0]
    high = np.inf if cut[1] is None else cut[1]
    if low >= high:
        raise InputError("'truncate' must be [low, high], with low below high.")
    return low, high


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
