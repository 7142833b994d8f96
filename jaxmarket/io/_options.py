"""How to read a file, and the ways in which that can fail."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Literal, TypeAlias

FileName: TypeAlias = str | os.PathLike[str]
Selection: TypeAlias = str | int | Sequence[str | int] | None


class FileError(ValueError):
    """Raised when a file cannot be read, or could be read in more than one way.

    The message gives the place and the remedy.

    Examples:
        >>> try:
        ...     jm.io.read_table("no-such-file.csv")
        ... except jm.io.FileError as error:
        ...     print("no-such-file.csv" in str(error))
        True
    """


class FileWarning(UserWarning):
    """Warns that a reader assumed or left out something that its user should know of.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", jm.io.FileWarning)  # Readers in this block raise it.
    """


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    r"""Settings that tell a reader how to read a table.

    Whatever is left at None is detected. Where a file is ambiguous, the error names the option to set. Each option is
    also a flag of `jaxmarket solve`, and a key under `market.read` in a config.

    Attributes:
        header: Whether the first row names the columns.
        names: Whether the first column names the rows.
        layout: "wide" has a row for each trader; "transposed" has one for each good; "long" has a (trader, good, value)
            row for each entry.
        decimal: The decimal mark.
        delimiter: The character between cells.
        encoding: The text encoding.
        sheet: The name of a workbook's sheet, or the key that a JSON object's table is under.
        empty: The number that an empty cell stands for.
        shift: A number to add to every value.
        buyer_column: The column of the traders' names. Each column is given by its heading, or by its number from 1.
        good_column: In a long table, the column of the goods' names.
        value_column: In a long table, the column of values.
        budget_column: The column of budgets; for a network, in its table of demands.
        supply_column: In a long table the column of supplies, and in an edge list that of capacities.
        supply_row: In a wide table, the name of the row of supplies.
        from_column: In an edge list, the column of the nodes at which edges start.
        to_column: In an edge list, the column of the nodes at which they end.
        columns: The only goods to read.
        drop: Columns, goods, traders or accounts to leave out.
        keep: Goods, traders or accounts to read as such, though they look like totals, identifiers or budgets. In an
            edge list, the column of lanes by which to multiply the capacities.
        ranks: How a PrefLib file's ranks become values: "borda", "approval", "harmonic", or a value for each rank.

    Examples:
        >>> import tempfile
        >>> from pathlib import Path
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = Path(folder, "values.csv")
        ...     _ = path.write_text("buyer;tea;milk\nAnn;3,5;\nBo;1;4\n")
        ...     values = jm.io.read_table(path, jm.io.Options(decimal=",", empty=0))
        >>> values.to_numpy().tolist()
        [[3.5, 0.0], [1.0, 4.0]]
    """

    header: bool | None = None
    names: bool | None = None
    layout: Literal["wide", "long", "transposed"] | None = None
    decimal: Literal[".", ","] | None = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    empty: float | None = None
    shift: float = 0.0
    buyer_column: str | int | None = None
    good_column: str | int | None = None
    value_column: str | int | None = None
    budget_column: str | int | None = None
    supply_column: str | int | None = None
    supply_row: str | int | None = None
    from_column: str | int | None = None
    to_column: str | int | None = None
    columns: Selection = None
    drop: Selection = None
    keep: Selection = None
    ranks: str | Sequence[float] | None = None

    def __post_init__(self) -> None:
        # Options are the keys of a cache, so their lists must be hashable.
        for name in ("columns", "drop", "keep", "ranks"):
            if isinstance(given := getattr(self, name), list | tuple):
                object.__setattr__(self, name, tuple(given) or None)

    def text_only(self) -> "Options":
        """Return the options that carry over from a market's main file to its others: the decimal mark and encoding."""
        return Options(decimal=self.decimal, encoding=self.encoding)


ASSIGNING = ("supply_row", *(field.name for field in dataclasses.fields(Options) if field.name.endswith("_column")))
CHOOSING = (*ASSIGNING, "columns", "drop", "keep", "ranks")


def refuse_unused(path: FileName, options: Options, names: Sequence[str], kind: str) -> None:
    """An option that would be ignored shows that the file is not being read as its user thinks."""
    if given := [name for name in names if getattr(options, name) is not None]:
        raise FileError(f"{path} is {kind}, to which --{given[0].replace('_', '-')} does not apply. Remove it.")
