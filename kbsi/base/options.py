"""The types from which a study's sections, and the methods' options, are made."""

from __future__ import annotations

from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, model_validator


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("give a number, not true or false")
    return value.item() if isinstance(value, np.generic) else value


def _as_list(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    return value if value is None or isinstance(value, list | tuple) else [value]


Item = TypeVar("Item")
Count = Annotated[int, BeforeValidator(_number)]
Real = Annotated[float, BeforeValidator(_number)]
OneOrMore = Annotated[list[Item], BeforeValidator(_as_list)]


_BRITISH = {
    "vectorized": "vectorised",
    "standardize": "standardise",
    "standardized": "standardise",
    "minimize": "minimise",
    "maximize": "maximise",
    "centered": "centred",
}


def in_british_spelling(content: Any) -> Any:
    """Returns a mapping with its American keys respelled.

    A key that is given in both spellings stays as it is, and is then refused as unknown.
    """
    if not isinstance(content, dict):
        return content
    return {
        key if _BRITISH.get(key, key) in content else _BRITISH[key]: value for key, value in content.items()
    }


class Section(BaseModel):
    # A key's docstring is its description in the JSON Schema, which editors show.
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        use_attribute_docstrings=True,
    )

    _spelling = model_validator(mode="before")(in_british_spelling)
