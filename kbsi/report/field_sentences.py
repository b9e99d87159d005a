"""What the answer and the report say of a field: where each input leads, and where it is strongest."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from kbsi.base.errors import listing
from kbsi.report.notation import number
from kbsi.report.view import View

_MOST_FIELDS = 8  # that get a sentence in the answer


def where_inputs_lead(view: View) -> list[str]:
    """Returns a sentence for each field, with the share of its cells on which each input leads.

    If some runs lack some cells, another gives the inputs' total indices for that.
    """
    sentences = []
    for field, about in list(view.result.manifest["fields"].items())[:_MOST_FIELDS]:
        parts = []
        for name, own in sorted(about["inputs"].items(), key=lambda item: -item[1]["leads"]):
            if own["leads"] and own["matters"]:
                region = f" (mostly where {own['region']})" if own["region"] else ""
                parts.append(f"{name} leads on {_share(own['leads'])}{region}")
        if parts:
            sentences.append(f"Of the cells of {field}, {listing(parts, 4)}.")
        if deciding := about.get("presence"):
            sentences.append(f"Where {field} has a value at all depends on {listing(deciding, 4)}.")
    return sentences


def where_each_matters(view: View, field: str) -> list[str]:
    """Returns two sentences, as one text, for each input that matters in some cell."""
    about = view.result.manifest["fields"][field]["inputs"]
    ranked = sorted(about.items(), key=lambda item: (-item[1]["leads"], -item[1]["peak"]))
    return [
        f"{name} {_role(own)}. Its total index reaches {number(own['peak'])}, at {own['peak_at']}."
        for name, own in ranked
        if own["matters"]
    ]


def _role(own: Mapping[str, Any]) -> str:
    """Returns where an input leads or else is strongest, from its entry in `FieldMaps.summary`."""
    if own["leads"]:
        region = f", mostly where {own['region']}" if own["region"] else ""
        return f"leads on {_share(own['leads'])} of the field{region}"
    region = f"where {own['region']}" if own["region"] else "in scattered places"
    return f"leads nowhere, and is strongest {region}"


def _share(share: float) -> str:
    if share < 0.01:
        return "less than 1%"
    return "nearly all" if 0.99 < share < 1 - 1e-9 else f"{share:.0%}"
