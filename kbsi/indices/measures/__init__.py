"""Results beyond the indices of each input. A measure is one class in a file here, and one entry below."""

from kbsi.base.registry import Registry
from kbsi.indices.measures.base import Measure
from kbsi.indices.measures.distribution import Distribution
from kbsi.indices.measures.hsic import Hsic
from kbsi.indices.measures.interactions import Interactions
from kbsi.indices.measures.shapley import Shapley

MEASURES: Registry[Measure] = Registry([Distribution(), Interactions(), Shapley(), Hsic()])
