"""The report's tables, and its methods paragraph."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from kbsi.errors import counted, listing
from kbsi.report.answer import number, span
from kbsi.report.view import METHOD_NAMES, View

_ORDERS = {
    "first": "First-order",
    "total": "Total",
    "first_independent": "Independent first-order",
    "total_independent": "Independent total",
}
_MEASURES = {
    "scores": "of the copula's scores",
    "spearman": "Spearman's",
    "kendall": "Kendall's",
    "pearson": "Pearson's",
}


@dataclass(frozen=True)
class Sheet:
    head: list[str]
    rows: list[list[Any]]  # a cell is text, or a pair of text and a smaller remark


def _with_interval(row: Any, order: str) -> tuple[str, str]:
    return number(row[order, "estimate"]), span(row[order, "low"], row[order, "high"])


def indices(view: View, method: str | None = None) -> Sheet:
    orders = list(_ORDERS)[: 4 if view.dependent else 2]
    rows = [
        [view.label(str(name)), *(_with_interval(row, order) for order in orders)]
        for name, row in view.table(method=method).iterrows()
    ]
    return Sheet(["Input", *(_ORDERS[order] for order in orders)], rows)


def kernels(view: View) -> Sheet:
    tables = [view.table(kernel=kernel) for kernel in view.kernels]
    rows = [
        [view.label(name), *(_with_interval(table.loc[name], "total") for table in tables)]
        for name in view.table().index[:15]
    ]
    return Sheet(["Input", *view.kernels], rows)


def tests(view: View) -> Sheet:
    rows = view.findings.tests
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
        METHOD_NAMES[method] + (", given the other inputs" if test.endswith("independent") else "")
        for method, test in columns
    ]
    return Sheet(
        ["Input", *head],
        [[view.label(name), *(cell(own, name) for own in columns.values())] for name in view.table().index],
    )


def scores(view: View) -> Sheet:
    """The worst first, where they are too many to show."""
    found = [
        (method, name, score)
        for method, own in view.findings.manifest["emulators"].items()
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
            (METHOD_NAMES[method], score["form"]),
        ]
        for method, name, score in found
    ]
    return Sheet(["Output", "Q²", "Calibration", "Noise", "Emulator"], rows)


def failed_runs(view: View) -> Sheet:
    runs = view.findings.runs
    return Sheet(["Run", "Reason"], runs[runs.iloc[:, -2] == "failed"].iloc[:10, [0, -1]].to_numpy().tolist())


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


def laws(view: View) -> Sheet:
    quantiles = view.findings.laws[["input", "1%", "50%", "99%"]].to_numpy().tolist()
    return Sheet(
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


def provenance(view: View) -> Sheet:
    manifest, model = view.findings.manifest, view.study.get("model", {})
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
        [METHOD_NAMES[method], f"{counted(count['total'], 'run')}, {count['failed']:,} failed"]
        for method, count in manifest["runs"].items()
    ]
    rows.append(["Kernels", ", ".join(_kernel_in_words(view, kernel) for kernel in view.kernels)])
    return Sheet(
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
    study, manifest = view.study, view.findings.manifest
    sentences = [
        "First-order and total kernel-based sensitivity indices (Lamboni, 2023) of "
        f"{counted(len(view.inputs), 'input')} were computed with kbsi {manifest['versions']['kbsi']}, with "
        f"exponent q = {study['q']:g} and the "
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
        if method != "direct":
            q2 = [score["q2"] for score in manifest["emulators"][method].values()] or [np.nan]
            paths = "posterior paths" if method == "gp" else "a wild bootstrap with a bias allowance"
            sentences.append(
                f"A {METHOD_NAMES[method]} emulator was fitted to {runs}, with cross-validated Q² "
                f"{'≥' if len(q2) > 1 else '='} {np.floor(min(q2) * 1000) / 1000:.3f}; its "
                f"{study['level']:.0%} intervals come from {paths} and include the integration error, and "
                "independence was tested by holdout randomisation."
            )
        elif study["methods"]["direct"]["estimator"] == "paired":
            sentences.append(
                f"Direct estimates used Lamboni's paired estimator and test on {runs}, with asymptotic "
                f"{study['level']:.0%} intervals."
            )
        else:
            sentences.append(
                f"Direct estimates used {runs} on scrambled Sobol' grids and pick-freeze samples, with "
                f"{study['level']:.0%} intervals from their replicates and Lamboni's independence test."
            )
    return " ".join(sentences)
