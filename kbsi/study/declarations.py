"""Laws and kernels from what a study declares."""

from __future__ import annotations

import inspect
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from kbsi.base.errors import InputError, nearest, under
from kbsi.inputs.correlation import copula_parameter, has_one_reading
from kbsi.inputs.dependence import EllipticalCopula
from kbsi.inputs.families import NOTES, marginal_from
from kbsi.inputs.law import SEED, InputLaw
from kbsi.inputs.marginals import Fixed, Marginal, labels_of
from kbsi.kernels.base import Kernel
from kbsi.kernels.catalogue import KERNELS, UserKernel
from kbsi.study.fidelity import Fidelity
from kbsi.study.sections import Dependence, Structure, validated


def check_known(key: str, names: Sequence[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise InputError(f"{key}: '{name}' is no input. {nearest(name, known)}")
        if names.count(name) > 1:
            raise InputError(f"{key}: '{name}' is listed twice. Keep one.")


def with_labels_apart(content: dict[str, Any]) -> dict[str, Any]:
    """Returns the study with each `unit` and `description` moved from its input or output to `labels`.

    An output's `axes`, `period` and `relative` go to `structures`.
    """
    content = dict(content)
    labels = dict(content.get("labels") or {})
    if isinstance(outputs := content.get("outputs"), Mapping):
        content["outputs"] = list(outputs)
        labels |= {name: own for name, own in outputs.items() if own is not None}
    if isinstance(inputs := content.get("inputs"), Mapping):
        content["inputs"] = dict(inputs)
        for name, law in inputs.items():
            if isinstance(law, Mapping) and any(key in law for key in NOTES):
                labels[name], content["inputs"][name] = _label_and_law(law)
    if isinstance(derived := content.get("derived"), Mapping):
        content["derived"] = dict(derived)
        for name, own in derived.items():
            if isinstance(own, Mapping):
                labels[name] = _split(own, ["expression"])[1]
                content["derived"][name] = own.get("expression")
    structures = dict(content.get("structures") or {})
    for name, own in labels.items():
        if isinstance(own, Mapping) and any(key in own for key in Structure.model_fields):
            structures[name], labels[name] = _split(own, Structure.model_fields)
    return content | {"labels": labels, "structures": structures}


def _split(mapping: Mapping[str, Any], keys: Collection[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Returns the items with these keys, and the other items."""
    taken = {key: mapping[key] for key in keys if key in mapping}
    return taken, {key: value for key, value in mapping.items() if key not in taken}


def _label_and_law(declared: Mapping[str, Any]) -> tuple[dict[str, Any], Any]:
    label, law = _split(declared, NOTES)
    if len(law) == 1 and not isinstance(law.get("distribution", ""), str):  # a SciPy distribution
        return label, law["distribution"]
    return label, law or None


def law_from(
    inputs: Mapping[str, Any],
    dependence: Any,
    seeded: bool,
    vary: Sequence[str] | None = None,
    fidelity: Fidelity | None = None,
) -> InputLaw:
    check_known("vary", vary or [], inputs)
    marginals = {}
    for name, declared in inputs.items():
        with under(f"inputs.{name}"):
            marginals[name] = marginal_from(declared)
        if vary and name not in vary:
            marginals[name] = Fixed.in_the_middle(marginals[name])
    fixed = [name for name, marginal in marginals.items() if isinstance(marginal, Fixed)]
    if isinstance(dependence, Dependence):
        dependence = _copula(dependence, marginals)
    if fixed and (callable(dependence) or len(fixed) == len(marginals)):
        raise InputError(
            "inputs: none may be fixed with your own dependency model, and never all. Let them vary."
        )
    if fidelity:
        marginals[fidelity.name] = fidelity.marginal()
    if seeded:  # what a signed 32-bit integer holds, and not 0, which many programs take as "use the clock"
        marginals[SEED] = marginal_from({"distribution": "integer", "low": 1, "high": 2**31 - 1})
    return InputLaw(tuple(marginals), tuple(marginals.values()), dependence, seeded)


def _copula(declared: Dependence, marginals: dict[str, Marginal]) -> EllipticalCopula | None:
    key = "dependence.correlation"
    parameters: dict[frozenset[str], float] = {}
    for first, second, value in declared.correlation:
        check_known(key, [first, second], marginals)
        pair, laws = frozenset((first, second)), (marginals[first], marginals[second])
        with under(f"{key}: {first} and {second}"):
            if pair in parameters:
                raise InputError("this pair is given twice. Keep one.")
            if any(isinstance(law, Fixed) or labels_of(law) for law in laws):
                raise InputError(
                    "a fixed input cannot be correlated, nor can labels, which have no order. Let both vary "
                    "over numbers, or remove this pair."
                )
            if "measure" not in declared.model_fields_set and not has_one_reading(value, laws):
                raise InputError(
                    f"with these two laws, it matters what {value:g} measures. Under dependence, add "
                    "'measure: pearson' for a correlation of the values, 'measure: spearman' for one of "
                    "their ranks, or 'measure: scores' for the copula's own parameter."
                )
            parameters[pair] = copula_parameter(value, declared.measure, laws, declared.df)
    tied = {j: name for j, name in enumerate(marginals) if any(name in pair for pair in parameters)}
    matrix = [[parameters.get(frozenset((a, b)), a == b) for b in tied.values()] for a in tied.values()]
    with under(key):
        return EllipticalCopula(tuple(tied), np.array(matrix, float), declared.df) if tied else None


def kernels_from(declared: Sequence[Any]) -> dict[str, Kernel]:
    """Returns the kernels by label. Kernels that share a name get their parameters in their labels."""
    kernels = [_kernel(each) for each in declared]
    names = [kernel.label or kernel.name for kernel in kernels]
    labelled = {}
    for name, kernel in zip(names, kernels, strict=True):
        settings = ", ".join(
            f"{key}={value}" for key, value in kernel.settings().items() if key not in ("name", "label")
        )
        label = f"{name}({settings})" if names.count(name) > 1 and settings else name
        if label in labelled:
            raise InputError(f"kernels: '{label}' is listed twice. Keep one, or give each a label.")
        labelled[label] = kernel
    return labelled


def _kernel(declared: Any) -> Kernel:
    if callable(declared):
        declared = {"function": declared}
    settings = dict(declared) if isinstance(declared, Mapping) else {"name": declared}
    name = settings.pop("name", None)
    if "function" in settings:
        own = settings["function"].__name__ if inspect.isfunction(settings["function"]) else ""
        return validated(
            UserKernel, {"label": name or (own if own.isidentifier() else None)} | settings, "kernels"
        )
    family = str(name).casefold()
    if family not in KERNELS:
        problem = f"'{name}' is unknown" if name else "give each a name, as in {name: gaussian, alpha: 0.1}"
        raise InputError(
            f"kernels: {problem}. {nearest('quadratic' if 'sobol' in family else name, KERNELS)}"
        )
    return validated(KERNELS[family], settings, f"kernels.{name}")
