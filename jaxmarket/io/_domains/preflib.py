"""PrefLib's formats: orders (.soc, .soi, .toc, .toi), categories (.cat) and weighted graphs (.wmd).

They follow FORMAT_SPECIFICATION.md of the repository PrefLib/PrefLib-Data. Orders in the layout that was used until
2022, with counts in place of the "#" header, are read too.
"""

import dataclasses
import re
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from .._formats.sources import check_cells, plain_suffix
from .._inference.names import as_name
from .._options import FileError, Options, refuse_unused
from .entries import Entries

_TYPES = ("soc", "soi", "toc", "toi", "cat", "wmd")
_CLASS = r"(?:\d+|\{ *(?:\d+ *(?:, *\d+ *)*)?\})"
_PREFERENCE = re.compile(rf"(\d{{1,12}}) *[:,] *({_CLASS}(?: *, *{_CLASS})*)? *,?")
_EDGE = re.compile(r"(\d+) *, *(\d+) *, *(\d*\.?\d+(?:[eE][-+]?\d\d?)?)\.?")

Rule = Callable[[int, int], float]
"""A value, from a class's place counted from 0, and from how many alternatives that class and those above it hold."""


@dataclasses.dataclass
class _File:
    path: Path
    header: dict[str, str]
    lines: list[tuple[int, str]]

    def count(self, key: str) -> int | None:
        if key in self.header and not re.fullmatch(r"\d{1,12}", self.header[key]):
            raise FileError(f"{self.path}: {key} is {self.header[key]!r}. Give a whole number.")
        return int(self.header[key]) if key in self.header else None

    def check(self, key: str, found: int) -> None:
        if (declared := self.count(key)) not in (None, found):
            raise FileError(
                f"{self.path} declares {key}: {declared} but lists {found:,}. Check that it is whole, or correct that."
            )

    def named(self, kind: str) -> dict[int, str]:
        found = ((re.fullmatch(rf"{kind} NAME (\d+)", key), name) for key, name in self.header.items())
        return {int(match[1]): name for match, name in found if match}

    def error(self, row: int, message: str) -> FileError:
        return FileError(f"{self.path}, row {row}: {message}")


def _sections(path: Path, text: str) -> _File:
    file = _File(path, {}, [])
    for row, line in enumerate(map(str.strip, text.replace("\t", " ").split("\n")), 1):
        if line.startswith("#"):
            key, _, value = line[1:].partition(":")
            file.header[" ".join(key.upper().split())] = value.strip()
        elif line:
            file.lines.append((row, line))
    if "NUMBER ALTERNATIVES" in file.header or file.named("ALTERNATIVE"):
        return file
    # The old layout: the number of alternatives, a line for each, and one of three totals.
    size = int(file.lines[0][1]) if file.lines and re.fullmatch(r"\d{1,9}", file.lines[0][1]) else len(file.lines)
    names = [re.fullmatch(r"(\d+) *,(.*)", line) for _, line in file.lines[1 : size + 1]]
    totals = re.fullmatch(r"\d+ *, *(\d+) *, *(\d+)", file.lines[size + 1][1]) if len(file.lines) > size + 1 else None
    if not (totals and all(names)):
        raise FileError(
            f"{path} is named as a PrefLib file, but has no header such as '# NUMBER ALTERNATIVES: 4', and is not an "
            "order in the format from before 2022. Fetch it again; or, if it is a table, name it .csv."
        )
    file.header = {f"ALTERNATIVE NAME {name[1]}": name[2].strip() for name in names if name}
    file.header |= {"NUMBER VOTERS": totals[1], "NUMBER UNIQUE ORDERS": totals[2]}
    file.lines = file.lines[size + 2 :]
    return file


def _alternatives(file: _File) -> tuple[dict[int, int], list[Hashable]]:
    """Each alternative's column by its number, and their names."""
    names, size = file.named("ALTERNATIVE"), file.count("NUMBER ALTERNATIVES")
    if size is not None and len(names) != size:
        check_cells(file.path, 1, size, 200)  # A name and a dict's entry for each.
        if not all(1 <= number <= size for number in names):
            file.check("NUMBER ALTERNATIVES", len(names))
        names = {number: names.get(number, "") for number in range(1, size + 1)}
    uses = Counter(names.values())
    goods = [
        number if not name else as_name(name) if uses[name] == 1 else f"{name} #{number}"
        for number, name in sorted(names.items())
    ]
    return {number: column for column, number in enumerate(sorted(names))}, goods


def _listed_values(file: _File, ranks: str | Sequence[float]) -> list[float]:
    try:
        values = [float(each) for each in (ranks.split(",") if isinstance(ranks, str) else ranks)]
    except ValueError:
        values = [np.nan]
    if not all(0 <= value < np.inf for value in values):
        raise FileError(
            f"{file.path}: --ranks is {ranks!r}. Give borda, approval, harmonic, or values of at least 0 such as 3,1,0."
        )
    return values


def _rule_for_orders(file: _File, ranks: str | Sequence[float], size: int) -> tuple[Rule, str]:
    named: dict[object, tuple[Rule, str]] = {
        # Counting those below gives a .soi file the values of the .toc file that ties the unranked at the bottom.
        "borda": (lambda _, reached: size - reached, "the number of alternatives ranked below it"),
        "approval": (lambda _, reached: float(reached < size), "1 if it is ranked above any other"),
        "harmonic": (lambda place, reached: (reached < size) / (place + 1), "1 / its rank, if ranked above any other"),
    }
    if ranks in named:
        return named[ranks][0], f"a good's value is {named[ranks][1]} (--ranks {ranks})"
    values = _listed_values(file, ranks)
    words = f"values by rank are {', '.join(f'{value:g}' for value in values)}, and then 0 (--ranks)"
    return lambda place, _: values[place] if place < len(values) else 0.0, words


def _rule_for_categories(file: _File, ranks: str | Sequence[float], count: int) -> tuple[Rule, str]:
    names = [file.named("CATEGORY").get(k + 1, f"category {k + 1}") for k in range(count)]
    # A conflict of interest is no rank, wherever it is listed. The last rank is worth nothing, unless it is alone.
    ranked = [k for k, name in enumerate(names) if "conflict" not in name.casefold()]
    valued = ranked[:-1] or ranked
    steps = {
        "borda": range(len(valued), 0, -1),
        "approval": [1] * len(valued),
        "harmonic": [1 / (k + 1) for k in range(len(valued))],
    }
    if isinstance(ranks, str) and ranks in steps:
        values = [dict(zip(valued, steps[ranks], strict=True)).get(k, 0) for k in range(count)]
    elif len(values := _listed_values(file, ranks)) != count:
        raise FileError(
            f"{file.path} has {count} categories ({', '.join(names)}), and --ranks gives {len(values)} values. "
            "Give one for each."
        )
    shown = ", ".join(f"{name} = {value:g}" for name, value in zip(names, values, strict=True))
    return lambda place, _: values[place], f"values are {shown}, uncategorised = 0 (--ranks)"


def _preferences(file: _File, columns: dict[int, int]) -> list[tuple[int, int, list[list[int]]]]:
    """For each line: its row, its number of voters, and its classes of columns from the best down."""
    found = []
    for row, line in file.lines:
        if not (match := _PREFERENCE.fullmatch(line)):
            raise file.error(row, f"cannot read {line[:60]!r}. Write a count and a preference, as in '2: 3,{{1,4}},2'.")
        classes = [[int(k) for k in re.findall(r"\d+", each)] for each in re.findall(r"\{[^}]*\}|\d+", match[2] or "")]
        numbers = [number for each in classes for number in each]
        if unknown := [number for number in numbers if number not in columns]:
            raise file.error(row, f"alternative {unknown[0]} is not among the {len(columns):,} declared. Correct it.")
        if len(set(numbers)) < len(numbers):
            raise file.error(row, f"alternative {Counter(numbers).most_common(1)[0][0]} is listed twice. Keep one.")
        found.append((row, int(match[1]), [[columns[number] for number in each] for each in classes]))
    return found


def _voters(file: _File, kind: str, options: Options) -> Entries:
    columns, goods = _alternatives(file)
    preferences = _preferences(file, columns)
    counts = np.array([count for _, count, _ in preferences])
    file.check("NUMBER VOTERS", int(counts.sum()))
    if file.count("NUMBER VOTERS") is None:
        file.check("NUMBER UNIQUE PREFERENCES" if kind == "cat" else "NUMBER UNIQUE ORDERS", len(preferences))
    ranks = options.ranks.strip().lower() if isinstance(options.ranks, str) else options.ranks or "borda"
    if kind == "cat":
        count = file.count("NUMBER CATEGORIES") or len(file.named("CATEGORY")) or len(preferences[0][2])
        if wrong := next((each for each in preferences if len(each[2]) != count), None):
            raise file.error(
                wrong[0], f"{len(wrong[2])} categories are listed, of {count}. Write {{}} for an empty one."
            )
        rule, words = _rule_for_categories(file, ranks, count)
    else:
        rule, words = _rule_for_orders(file, ranks, len(goods))
    values, places, ends = [], [], [0]
    for row, _, classes in preferences:
        reached = 0
        for place, members in enumerate(classes if kind == "cat" else filter(None, classes)):
            reached += len(members)
            if (value := rule(place, reached) + options.shift) > 0:
                values += [value] * len(members)
                places += members
        if kind in ("soc", "toc") and reached < len(goods):
            raise file.error(
                row, f"a .{kind} order lists all {len(goods):,} alternatives, not {reached:,}. Complete it."
            )
        ends.append(len(values))
    matrix = sp.csr_array((np.array(values, float), np.array(places, int), ends), (len(preferences), len(goods)))
    sizes, voters = np.diff(ends), int(counts.sum())
    check_cells(file.path, voters, max(round(float(sizes @ counts.astype(float)) / max(voters, 1)), 4))
    entries = Entries(
        file.path,
        f"PrefLib .{kind}",
        matrix[np.repeat(np.arange(counts.size), counts)],
        range(1, voters + 1),
        goods,
        "a buyer for each voter, numbered from 1, goods named by the header",
        [words],
    )
    if (idle := np.flatnonzero(np.repeat(sizes == 0, counts))).size:
        entries.left_out.append(f"voters who value nothing ({idle.size:,})")
        entries.remove(0, idle)
    return entries


def _graph(file: _File, options: Options) -> Entries:
    refuse_unused(file.path, options, ("ranks",), "a weighted graph")
    (columns, names), edges = _alternatives(file), {}
    for row, line in file.lines:
        if not (match := _EDGE.fullmatch(line)) or not {int(match[1]), int(match[2])} <= columns.keys():
            raise file.error(row, f"cannot read {line[:60]!r}. Give two declared alternatives and a weight from 0 up.")
        if (pair := (columns[int(match[1])], columns[int(match[2])])) in edges:
            raise file.error(row, f"a second edge leads from {match[1]} to {match[2]}. Keep one.")
        edges[pair] = float(match[3]) + options.shift
    file.check("NUMBER EDGES", len(edges))
    matrix = sp.csr_array((list(edges.values()), tuple(zip(*edges, strict=True))), (len(names), len(names)))
    buyer, good = ("destination", "source") if options.layout == "transposed" else ("source", "destination")
    words = f"an edge's weight is the value of its {good} to its {buyer}"
    entries = Entries(file.path, "PrefLib .wmd", matrix, names, names, "buyers and goods named by the header", [words])
    side = int(options.layout == "transposed")
    if (idle := np.flatnonzero(matrix.sum(axis=1 - side) == 0)).size:
        entries.left_out.append(f"buyers who value nothing ({idle.size:,})")
        entries.remove(side, idle)
    return entries


def read_preflib(path: Path, text: str, options: Options) -> Entries:
    file = _sections(path, text)
    kind = file.header.get("DATA TYPE", "").lower() or plain_suffix(path).removeprefix(".")
    if kind not in _TYPES and "DATA TYPE" not in file.header:
        kind = "cat" if "NUMBER CATEGORIES" in file.header else "wmd" if "NUMBER EDGES" in file.header else "toi"
    if kind not in _TYPES:
        raise FileError(
            f"{path} has the PrefLib type {kind!r}, which jaxmarket does not read: only {', '.join(_TYPES)}."
        )
    if not file.lines:
        raise FileError(f"{path} has a header but no preferences. Check that it is whole.")
    return _graph(file, options) if kind == "wmd" else _voters(file, kind, options)
