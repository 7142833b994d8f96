"""Workbooks. python-calamine parses the values, but passes errors and uncalculated formulas off as empty cells or 0.

So each format has a module that takes a `survey` of a sheet for those, and for its extent.
"""

from .sheets import workbook_grid

__all__ = ["workbook_grid"]
