"""A record comes back from its file as it went in."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from hypothesis import given
from hypothesis import strategies as st

from kbsi.system import archive


class Shape(ABC):
    @abstractmethod
    def corners(self): ...


@dataclass
class Polygon(Shape):
    sides: tuple[float, ...]

    def corners(self):
        return len(self.sides)


class Label(NamedTuple):
    text: str
    shape: Shape | None


@dataclass
class Drawing:
    labels: dict[str, list[Label]]
    scratch: int = field(default=0, metadata={"saved": False})


POLYGONS = st.builds(Polygon, st.lists(st.floats(allow_nan=False), max_size=3).map(tuple))
LABELS = st.lists(st.builds(Label, st.text(max_size=5), st.none() | POLYGONS), max_size=3)
KEYS = st.text(max_size=5) | st.sampled_from(["class", "array", "format"])


@given(drawing=st.builds(Drawing, st.dictionaries(KEYS, LABELS, max_size=3), st.integers()))
def test_a_record_survives_saving(tmp_path_factory, drawing):
    path = tmp_path_factory.getbasetemp() / "drawing.zip"
    archive.save(path, drawing)
    assert archive.load(path, Drawing) == replace(drawing, scratch=0)
