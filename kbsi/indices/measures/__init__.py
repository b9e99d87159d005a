"""Results beyond the indices of each input. A measure is one class here, and one section of the report."""

from kbsi.base.registry import Registry
from kbsi.indices.measures.base import Measure
from kbsi.indices.measures.distribution import Distribution
from kbsi.indices.measures.hsic import Hsic
from kbsi.indices.measures.interactions import Interactions
from kbsi.indices.measures.shapley import Shapley

MEASURES: Registry[Measure] = Registry([Distribution(), Interactions(), Shapley(), Hsic()])
