"""The report's tables, and its methods paragraph."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from kbsi.base.errors import counted, listing
from kbsi.indices.definitions import TOTAL
from kbsi.methods import METHODS
from kbsi.report.answer import number, span
from kbsi.report.view import View

_MEASURES = {
    "scores": "of the copula's scores",
    "spearman": "Spearman's",
    "kendall": "Kendall's",
    "pearson": "Pearson's",
}


@dataclass(frozen=True)
class HtmlTable:
    head: list[str]
    rows: list[list[Any]]  # a cell is text, or a pair of text and a smaller remark


def _with_interval(row: Any, order: str) -> tuple[str, str]:
    return number(row[order, "estimate"]), span(row[order, "low"], row[order, "high"])


def indices(view: View, method: str | None = None) -> HtmlTable:
    orders = [index.name for index in view.definitions]
    rows = [
        [view.label(str(name)), *(_with_interval(row, order) for order in orders)]
        for name, row in view.table(method=method).iterrows()
    ]
    return HtmlTable(
        ["Input", *(index.label[:1].upper() + index.label[1:] for index in view.definitions)], rows
    )


def kernels(view: View) -> HtmlTable:
    tables = [view.table(kernel=kernel) for kernel in view.kernels]
    rows = [
        [view.label(name), *(_with_interval(table.loc[name], TOTAL.name) for table in tables)]
        for name in view.table().index[:15]
    ]
    return HtmlTable(["Input", *view.kernels], rows)


def tests(view: View) -> HtmlTable:
    rows = view.results.tests
    rows = rows[
        (rows["output"] == view.output)
        & rows["kernel"].isin(["", view.kernel])
        & ~rows["test"].str.startswith("standardised")
    ]
    columns = {key: own.set_index("input") for key, own in rows.groupby(["method", "test"], sort=False)}

    def cell(own: Any, name: str) -> tuple[str, str]:
        if name not in own.index:
            return "", ""
        p, adjusted = own.loc[name, "p_value"], own.loc[name, "p_adjusted"]
        verdict = (
            "yes"
            if adjusted <= 1 - view.study["level"]
            else "perhaps"
            if own.loc[name, "dependent"]
            else "not found"
        )
        return verdict, "p < 0.001" if p < 0.001 else f"p = {p:.2g}"

    head = [
        METHODS[method].label + (", given the other inputs" if test.endswith("independent") else "")
        for method, test in columns
    ]
    return HtmlTable(
        ["Input", *head],
        [[view.label(name), *(cell(own, name) for own in columns.values())] for name in view.table().index],
    )


def scores(view: View) -> HtmlTable:
    """The worst first, where they are too many to show."""
    found = [
        (method, name, score)
        for method, own in view.results.manifest["emulators"].items()
        for name, score in own.items()
    ]
    if len(found) > 24:
        found = sorted(found, key=lambda each: each[2]["q2"])[:12]
    rows = [
        [
            name,
            f"{np.floor(score['q2'] * 1e4) / 1e4:.4f}",
            f"{score['calibration']:.0%}",
            f"{score['noise_share']:.1%}",
            (METHODS[method].label, score["form"]),
        ]
        for method, name, score in found
    ]
    return HtmlTable(["Output", "Q²", "Calibration", "Noise", "Emulator"], rows)


def failed_runs(view: View) -> HtmlTable:
    runs = view.results.runs
    return HtmlTable(
        ["Run", "Reason"], runs[runs.iloc[:, -2] == "failed"].iloc[:10, [0, -1]].to_numpy().tolist()
    )


def _law_in_words(law: dict[str, Any]) -> tuple[str, str]:
    if law["distribution"] == "empirical":
        return "as in the table", f"from {law['quantiles'][0]:.5g} to {law['quantiles'][-1]:.5g}"

    def shown(value: Any) -> str:
        if isinstance(value, list | tuple):
            return f"[{listing(map(shown, value), 8, ', ')}]"
        return f"{value:.6g}" if isinstance(value, float) else "open" if value is None else str(value)

    return law["distribution"], ", ".join(
        f"{key} {shown(value)}" for key, value in law.items() if key != "distribution"
    )


def laws(view: View) -> HtmlTable:
    quantiles = view.results.laws[["input", "1%", "50%", "99%"]].to_numpy().tolist()
    return HtmlTable(
        ["Input", "Law", "1%", "Median", "99%"],
        [[name, _law_in_words(view.study["inputs"][name]), *rest] for name, *rest in quantiles],
    )


def dependence(view: View) -> str:
    declared = view.study.get("dependence")
    if not declared:
        return "The inputs are taken as independent."
    if "correlation" not in declared:
        return "The inputs depend on one another through a model given in Python."
    pairs = sorted(declared["correlation"], key=lambda pair: -abs(pair[2]))
    freedom = f" with {declared['df']:g} degrees of freedom" if "df" in declared else ""
    shown = listing((f"{a}–{b} {value:.2f}" for a, b, value in pairs), 12)
    return (
        f"The inputs follow a {declared['copula'].title()} copula{freedom}. Correlations "
        f"({_MEASURES[declared['measure']]}): {shown}."
    )


def provenance(view: View) -> HtmlTable:
    manifest, model = view.results.manifest, view.study.get("model", {})
    source = next(
        (model[kind] for kind in ("python", "command", "steps", "data", "results") if kind in model),
        "given from Python",
    )
    if "steps" in model:
        source = "; ".join(map(" ".join, source))
    rows = [
        ["Model", " ".join(source) if isinstance(source, list) else source],
        *([name, f"derived as {text}"] for name, text in view.study["derived"].items()),
        ["Seed", str(view.study["seed"])],
    ]
    rows += [
        [METHODS[method].label, f"{counted(count['total'], 'run')}, {count['failed']:,} failed"]
        for method, count in manifest["runs"].items()
    ]
    rows.append(["Kernels", ", ".join(_kernel_in_words(view, kernel) for kernel in view.kernels)])
    return HtmlTable(
        [],
        [
            *rows,
            ["Software", ", ".join(f"{name} {version}" for name, version in manifest["versions"].items())],
        ],
    )


def _kernel_in_words(view: View, kernel: str) -> str:
    alpha = view.parameters(kernel).get("alpha_used", {}).get(view.output)
    return kernel if alpha is None or "alpha" in kernel else f"{kernel} (α = {alpha:.4g})"


def methods_paragraph(view: View) -> str:
    study, manifest = view.study, view.results.manifest
    sentences = [
        f"The {listing((index.label for index in view.definitions), 20)} kernel-based sensitivity indices "
        f"(Lamboni, 2023) of {counted(len(view.inputs), 'input')} were computed with kbsi "
        f"{manifest['versions']['kbsi']}, with exponent q = {study['q']:g} and the "
        f"{listing((_kernel_in_words(view, kernel) for kernel in view.kernels), 20)} "
        f"kernel{'s' * (len(view.kernels) > 1)}."
    ]
    if "quadratic" in view.kernels and study["q"] == 0.5:
        sentences.append("For a single output, the quadratic kernel gives Sobol' indices.")
    if view.output == "joint" and study["standardise"]:
        sentences.append("The outputs were standardised for the joint indices.")
    sentences.append(dependence(view))
    for method, count in manifest["runs"].items():
        runs = counted(count["total"] - count["failed"], "model run") + (
            f" ({count['failed']:,} more failed)" if count["failed"] else ""
        )
        sentences.append(METHODS[method].paragraph(runs, manifest))
    return " ".join(sentences)
