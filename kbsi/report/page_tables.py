"""The report's tables, which the templates ask for by name."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from kbsi.base.doubts import WITHHELD
from kbsi.base.errors import counted, listing
from kbsi.methods import METHODS
from kbsi.report.conditions import range_in_words, values_in_words
from kbsi.report.notation import number, quantity, span
from kbsi.report.view import SHAPLEY, View
from kbsi.report.worth import ranked

_MOST_ROWS = 100
_CORRELATIONS = {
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
    estimate, low, high = row[order]
    if np.isnan(estimate) and not np.isnan(high):
        return "bounded", span(low, high)
    return number(estimate), span(low, high)


def indices(view: View, method: str | None = None, output: str | None = None) -> HtmlTable:
    table = view.table(output, method=method)
    heads = {SHAPLEY: "Shapley effect"} if SHAPLEY in table else {}
    heads |= {index.name: index.label[:1].upper() + index.label[1:] for index in view.definitions}
    rows = [
        [view.cell(str(name)), *(_with_interval(row, order) for order in heads)]
        for name, row in table.iterrows()
    ]
    return HtmlTable(["Input", *heads.values()], rows)


def distribution(view: View, outputs: list[str]) -> HtmlTable:
    heads = {
        "mean": "Mean",
        "std": "Standard deviation",
        "q05": "5% quantile",
        "q50": "Median",
        "q95": "95% quantile",
    }
    tables = {name: view.measure("outputs", name).set_index("statistic") for name in outputs}
    cells = {
        name: [
            quantity(*table.loc[key, ["estimate", "low", "high"]]) if key in table.index else WITHHELD
            for key in heads
        ]
        for name, table in tables.items()
        if len(table)
    }
    if len(cells) == 1:
        ((name, own),) = cells.items()
        return HtmlTable(
            ["Statistic", view.with_unit(name)], [list(row) for row in zip(heads.values(), own, strict=True)]
        )
    return HtmlTable(
        ["Output", *heads.values()], [[view.cell(name, is_input=False), *own] for name, own in cells.items()]
    )


def interactions(view: View) -> HtmlTable:
    rows = view.measure("interactions").nlargest(8, "estimate").itertuples()
    return HtmlTable(
        ["Pair", f"Index for {'all outputs together' if view.output == 'joint' else view.output}"],
        [[f"{r.input} with {r.other}", (number(r.estimate), span(r.low, r.high))] for r in rows],
    )


def shapley(view: View) -> HtmlTable:
    rows = view.measure(SHAPLEY).nlargest(20, "estimate").itertuples()
    return HtmlTable(
        ["Input", "Shapley effect"],
        [[view.cell(r.input), (number(r.estimate), span(r.low, r.high))] for r in rows],
    )


def hsic(view: View) -> HtmlTable:
    outputs = [name for name in view.outputs if len(view.measure("hsic", name))][:6]
    tables = [view.measure("hsic", name).set_index("input") for name in outputs]
    rows = [
        [
            view.cell(name),
            *(
                (number(each.loc[name, "estimate"]), f"p = {each.loc[name, 'p_adjusted']:.2g}")
                for each in tables
            ),
        ]
        for name in view.leading(len(view.inputs))
    ]
    return HtmlTable(["Input", *outputs], rows)


def measure(view: View, name: str) -> HtmlTable:
    """Returns the first rows of any measure's file."""
    table = view.result.measures[name][:_MOST_ROWS]
    rows = [
        [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row] for row in table.to_numpy()
    ]
    return HtmlTable(list(table.columns), rows)


def ranges(view: View, condition: str) -> HtmlTable:
    """Returns each input's range before and after a condition. Those that move most come first."""
    found = view.result.findings[condition]
    assert found.before is not None and found.sample is not None
    rows = [
        [
            view.cell(name),
            *(
                values_in_words(view, name, each[name], with_unit=False)
                for each in (found.before, found.sample)
            ),
            f"{shift:.2f}",
        ]
        for name, shift in found.ranges.set_index("input")["shift"].sort_values(ascending=False).items()
    ]
    return HtmlTable(["Input", "90% before", "90% after", "Shift"], rows)


def before_and_after(view: View, condition: str) -> HtmlTable:
    """Returns each unobserved output's range, or an event's probability, before and after a condition."""
    rows = [
        [
            view.cell(name, is_input=False),
            *(range_in_words(each[0], each[-1]) if each[1:] else f"{each[0]:.1%}" for each in own.values()),
        ]
        for name, own in view.conditions[condition]["outputs"].items()
    ]
    return HtmlTable(["Output not observed", "90% before", "90% after"], rows)


def worth(view: View, outputs: list[str]) -> HtmlTable:
    """Returns the standard deviation that each measurement would leave in these outputs."""
    tables = {name: rows for name in outputs if len(rows := ranked(view, name))}
    cells = {
        name: {row.measurement: quantity(row.estimate, row.low, row.high) for row in rows.itertuples()}
        for name, rows in tables.items()
    }
    lines: list[Any] = [
        ["Nothing", *(f"{view.result.manifest['worth']['std'][name]:.3g}" for name in tables)]
    ]
    for measurement in dict.fromkeys(measurement for own in cells.values() for measurement in own):
        lines.append([measurement, *(own.get(measurement, "") for own in cells.values())])
    return HtmlTable(
        ["Measured", *(name if name in view.events else view.with_unit(name) for name in tables)], lines
    )


def kernels(view: View) -> HtmlTable:
    tables = [view.table(kernel=kernel) for kernel in view.kernels]
    rows = [
        [view.cell(name), *(_with_interval(table.loc[name], view.leading_index.name) for table in tables)]
        for name in view.table().index[:15]
    ]
    return HtmlTable(["Input", *view.kernels], rows)


def tests(view: View) -> HtmlTable:
    rows = view.result.tests.dropna(subset="p_value")
    rows = rows[
        (rows["output"] == view.output)
        & rows["kernel"].isin(["", view.kernel])
        & ~rows["test"].astype(str).str.startswith("standardised")
    ]
    columns = {key: own.set_index("input") for key, own in rows.groupby(["method", "test"], sort=False)}

    def cell(own: Any, name: str) -> tuple[str, str]:
        if name not in own.index:
            return "", ""
        p, adjusted = own.loc[name, "p_value"], own.loc[name, "p_adjusted"]
        if adjusted <= 1 - view.study["level"]:
            verdict = "yes"
        elif own.loc[name, "dependent"]:
            verdict = "perhaps"
        else:
            verdict = "not found"
        return verdict, "p < 0.001" if p < 0.001 else f"p = {p:.2g}"

    head = [
        METHODS[method].label + (", given the other inputs" if test.endswith("independent") else "")
        for method, test in columns
    ]
    return HtmlTable(
        ["Input", *head],
        [[view.cell(name), *(cell(own, name) for own in columns.values())] for name in view.table().index],
    )


def validation_scores(view: View) -> HtmlTable:
    """Returns the emulators' validation scores by output, or only the worst if they are too many to show."""
    found = [
        (method, name, score)
        for method, own in view.result.manifest["emulators"].items()
        for name, score in own.items()
    ]
    if len(found) > 24:
        found = sorted(found, key=lambda each: each[2]["q2"])[:12]
    rows = [
        [
            view.cell(name, is_input=False),
            f"{np.floor(score['q2'] * 1e4) / 1e4:.4f}",
            f"{score['calibration']:.0%}",
            f"{score['noise_share']:.1%}",
            (METHODS[method].label, score["form"]),
        ]
        for method, name, score in found
    ]
    return HtmlTable(["Output", "Q²", "Calibration", "Noise", "Emulator"], rows)


def failed_runs(view: View) -> HtmlTable:
    runs = view.result.runs
    # The first column is the id, and the last two are the status and the reason. An input may share a name.
    failed = runs[runs.iloc[:, -2] == "failed"]
    return HtmlTable(["Run", "Reason"], failed.iloc[:10, [0, -1]].to_numpy().tolist())


def _law_in_words(law: dict[str, Any]) -> tuple[str, str]:
    if law["distribution"] == "empirical":
        return "as in the table", f"from {law['quantiles'][0]:.5g} to {law['quantiles'][-1]:.5g}"

    def shown(value: Any) -> str:
        if isinstance(value, list | tuple):
            return f"[{listing(map(shown, value), 8, ', ')}]"
        if isinstance(value, float):
            return f"{value:.6g}"
        return "open" if value is None else str(value)

    parameters = (f"{key} {shown(value)}" for key, value in law.items() if key != "distribution")
    return law["distribution"], ", ".join(parameters)


def laws(view: View) -> HtmlTable:
    quantiles = view.result.laws[["input", "1%", "50%", "99%"]].to_numpy().tolist()
    return HtmlTable(
        ["Input", "Law", "1%", "Median", "99%"],
        [
            [view.cell(name), _law_in_words(view.study["inputs"][name]), *rest]
            for name, *rest in quantiles
            if name in view.study["inputs"]
        ],
    )


def dependence(view: View) -> str:
    """Returns the sentences that say how the inputs depend on one another."""
    sentences = [
        f"The fractions of {name} add up to 1, and follow a Dirichlet law."
        for name, array in view.study.get("arrays", {}).items()
        if array.get("alpha")
    ]
    if declared := view.study.get("dependence"):
        sentences.insert(0, _on_the_copulas(declared))
    if constraints := view.study.get("constraints"):
        sentences.append(f"The law is cut down to where {listing(constraints, 12)}.")
    if under := view.result.manifest.get("under"):
        sentences.append(f"The results hold {listing(under, 12)}.")
    independent = [] if view.dependent else ["The inputs are taken as independent."]
    return " ".join([*independent, *sentences])


def _on_the_copulas(declared: dict[str, Any]) -> str:
    if "correlation" not in declared and "fitted" not in declared:
        return "The inputs depend on one another through a model given in Python."
    kinds = {"mixture": "follow a Gaussian mixture on their normal scores", "one-hot": "exclude one another"}
    sentences = [
        f"The inputs {listing(each['inputs'], 12)} {kinds[each['kind']]}."
        for each in declared.get("fitted", [])
    ]
    if pairs := sorted(declared.get("correlation", []), key=lambda pair: -abs(pair[2])):
        freedom = f" with {declared['df']:g} degrees of freedom" if "df" in declared else ""
        shown = listing((f"{a}–{b} {value:.{3 if abs(value) > 0.99 else 2}f}" for a, b, value in pairs), 12)
        subject = "The other dependent inputs" if sentences else "The inputs"
        sentences.append(
            f"{subject} follow a {declared['copula'].title()} copula{freedom}. "
            f"Correlations ({_CORRELATIONS[declared['measure']]}): {shown}."
        )
    return " ".join(sentences)


def provenance(view: View) -> HtmlTable:
    manifest = view.result.manifest
    model = view.study.get("model", {})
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
    all_kernels = view.result.indices["kernel"].unique()
    rows.append(["Kernels", ", ".join(kernel_in_words(view, kernel) for kernel in all_kernels)])
    rows.append(
        ["Software", ", ".join(f"{name} {version}" for name, version in manifest["versions"].items())]
    )
    return HtmlTable([], rows)


def kernel_in_words(view: View, kernel: str) -> str:
    alpha = view.parameters(kernel).get("alpha_used", {}).get(view.output)
    return kernel if alpha is None or "alpha" in kernel else f"{kernel} (α = {alpha:.4g})"
