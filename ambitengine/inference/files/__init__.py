"""A series from a CSV, TSV, text or xlsx file, as people and their programs save them."""

from ambitengine.inference.files.options import ReadOptions
from ambitengine.inference.files.series import Series, read_series

__all__ = ["ReadOptions", "Series", "read_series"]
