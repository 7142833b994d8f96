"""How to read a file, and the ways in which that can fail."""

import dataclasses
import os
from typing import Literal, TypeAlias

FileName: TypeAlias = str | os.PathLike[str]


class FileError(ValueError):
    """A file cannot be read, or could be read in more than one way. The message gives the place and the remedy."""


class FileWarning(UserWarning):
    """A reader assumed or left out something that its user should know of."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """How to read a table. What is None is detected; where a file is ambiguous, the error names the option to set.

    Each is also a flag of `jaxmarket solve`, and a key under `market.read` in a config.

    Attributes:
        header: Whether the first row names the columns.
        names: Whether the first column names the rows.
        layout: "wide" has a row for each trader; "long" has a (trader, good, value) row for each entry.
        decimal: The decimal mark.
        delimiter: The character between cells.
        encoding: The text encoding.
        sheet: The name of a workbook's sheet.
        empty: The number that an empty cell stands for.
        shift: A number to add to every value.
    """

    header: bool | None = None
    names: bool | None = None
    layout: Literal["wide", "long"] | None = None
    decimal: Literal[".", ","] | None = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    empty: float | None = None
    shift: float = 0.0

    def text_only(self) -> "Options":
        """The options that carry over from a market's main file to its others."""
        return Options(decimal=self.decimal, encoding=self.encoding)
