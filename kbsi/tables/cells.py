"""The names that other modules still import from here."""

from kbsi.tables.layout import SPACES, delimiter_of, split_cells
from kbsi.tables.table import MOST_ROWS

__all__ = ["MOST_ROWS", "SPACES", "delimiter_of", "split_cells"]
