"""Finding the rows and columns of a table that are totals or means of the others."""

from collections.abc import Collection, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._options import FileError, FileName
from . import words as vocabulary
from .names import as_flag
from .words import Certainty, mentioning, says

_SUMMARY = vocabulary.TOTAL | vocabulary.AVERAGE | vocabulary.EVERYTHING
_SUMMARISED = vocabulary.VALUE | vocabulary.AMOUNT | vocabulary.TRADER | vocabulary.PLAIN_GOOD
_MOST_CHECKS = 40  # A line that agrees this often agrees throughout.
_FIRST_CHECKS = 4  # Enough to clear most lines, at a tenth of the cost.
_EXACT = 1e-9
_CHANCE = 1e-4  # A line that is right only to rounding counts if luck would bring it so close less often than this.
# How many exact sums make a line without a telling name suspect. Small whole numbers add up by luck about one time in
# ten, so more are needed where totals are rarer: in a table with no names, and in the middle of one.
_AT_A_NAMED_END, _AT_AN_END, _INSIDE = 2, 3, 5


class Axis(NamedTuple):
    """A table's rows or columns.

    Attributes:
        kind: What the file has along it: "row", "column", "buyer" or "good".
        names: A name for each, if they have names.
        keys: How a flag would give each one whose name is no text: a prefix, and a number for each.
        kept: The places that are not to be questioned.
    """

    kind: str
    names: Sequence[Hashable] | None
    keys: tuple[str, Sequence[Hashable]]
    kept: Collection[int]

    def name(self, place: int) -> str:
        name = self.names[place] if self.names else None
        return name if isinstance(name, str) and not name.isdecimal() else ""

    def title(self, place: int) -> str:
        return f"{self.kind} {repr(self.name(place)) if self.name(place) else self.keys[1][place]}"

    def question(self, path: FileName, place: int, doubt: str) -> FileError:
        flag = as_flag(self.name(place) or f"{self.keys[0]}{self.keys[1][place]}")
        return FileError(
            f"{path}: {self.title(place)} {doubt}. Set --drop {flag} to leave it out, or --keep {flag} if it is real."
        )

    def labelled(self) -> dict[int, Certainty]:
        """The places whose names speak of a total, and how plainly. "All" and "Total Recall" may be goods: None."""
        found = mentioning(self.names or (), _SUMMARY)
        return {k: says(words, _SUMMARY, _SUMMARISED) for k, words in found if k not in self.kept}

    def is_everything(self, place: int) -> bool:
        return vocabulary.EVERYTHING.issuperset(_SUMMARY.intersection(vocabulary.words_of(self.name(place))))


def _rounding(numbers: np.ndarray) -> float:
    """The most by which these numbers may have been rounded."""
    some = numbers[:200]
    places = next((k for k in range(8) if np.allclose(some, some.round(k), rtol=1e-13, atol=0)), 8)
    return 0.5 * 10.0**-places


def _agreement(line: np.ndarray, parts: np.ndarray, fewest: int) -> str | None:
    """What `line` is of the rows of `parts`. With `fewest` above 0, it must be so that often, and not trivially."""
    known = np.isfinite(line)
    # Column by column in memory, since sums down a few long columns are slow otherwise.
    line, parts = line[known], np.asfortranarray(np.where(np.isfinite(parts), parts, 0)[:, known])
    if not (line.size and len(parts)):
        return None
    total, used, spread = parts.sum(axis=0), (parts != 0).sum(axis=0), np.ptp(parts, axis=0)
    own, each = _rounding(line), _rounding(parts)
    # For each: its value, the error that rounding allows, where it says something, and the room for luck.
    statistics = [
        ("sum", total, own + each * min(len(parts), 2 * len(parts) ** 0.5), used > 1, np.abs(total)),
        ("mean", total / len(parts), own + each, spread > 0, spread),
        ("mean", total / np.maximum(used, 1), own + each, (used > 1) & (spread > 0), spread),  # Blanks skipped.
    ]
    for name, expected, slack, telling, room in statistics:
        miss, exact = np.abs(line - expected), _EXACT * np.abs(expected)
        if (miss > slack + exact).any():
            continue
        needed = fewest + (name == "mean" and fewest == _AT_A_NAMED_END)  # 1 2 3, 3 2 1 and 2 2 2 is no table of means.
        if not fewest or ((miss <= exact).all() and telling.sum() >= needed):
            return name
        # A rounded mean is judged by its own digits: an average of whole numbers is seldom shown as one.
        width = 2 * max(miss.max(), own)
        if np.prod(np.minimum(width / room[telling], 1)) < _CHANCE * (10 if fewest <= _AT_A_NAMED_END else 1):
            return name
    return None


def _other_statistic(line: np.ndarray, parts: np.ndarray) -> str | None:
    """What else a pivot table's margin may be. These are too often right by luck to be sought without a name."""
    if not len(parts):
        return None
    statistics = {"median": np.median(parts, axis=0), "largest": parts.max(axis=0), "count": (parts != 0).sum(axis=0)}
    return next((name for name, expected in statistics.items() if np.allclose(line, expected, _EXACT, 0)), None)


def _suspects(lines: np.ndarray, named: bool) -> list[tuple[int, str]]:
    """The lines that are the sum or mean of the others, going by their numbers alone."""
    if (count := len(lines)) < 3:
        return []
    few, fewest = lines[:, evenly(np.arange(lines.shape[1]), _FIRST_CHECKS)], _AT_A_NAMED_END if named else _AT_AN_END
    filled = np.nan_to_num(few, posinf=0, neginf=0)
    inside = np.flatnonzero(np.isclose(2 * filled, filled.sum(axis=0), rtol=_EXACT, atol=0).all(axis=1))[:2].tolist()
    trials = [(count - 1, [count - 1], fewest), (0, [0], fewest), *((k, [k], _INSIDE) for k in inside)]
    if count > 3:  # A total and a mean may stand side by side, and each spoils the other's sum.
        trials += [(k, [count - 2, count - 1], fewest + 1) for k in (count - 2, count - 1)]
    trials = [
        (k, skipped, needed) for k, skipped, needed in trials if _agreement(few[k], np.delete(few, skipped, axis=0), 0)
    ]
    found = ((k, _agreement(lines[k], np.delete(lines, skipped, axis=0), needed)) for k, skipped, needed in trials)
    return [(k, name) for k, name in found if name]


def evenly(places: np.ndarray, count: int) -> np.ndarray:
    return places[np.linspace(0, places.size - 1, min(places.size, count)).astype(int)]


def find_margins(path: FileName, numbers: Any, axes: Sequence[Axis]) -> list[dict[int, str]]:
    """The rows and the columns of a dense or sparse matrix to leave out, each with the reason.

    A line is left out if both its name and its numbers show it to be a margin, or if a row and a column of one name
    add up. If only its name or only its numbers do, the error asks.
    """
    labels, found, doubts = [axis.labelled() for axis in axes], [dict[int, str](), dict[int, str]()], []
    plain = [
        np.delete(np.arange(size), [k for k, certainty in each.items() if certainty])
        for size, each in zip(numbers.shape, labels, strict=True)
    ]
    for side, axis in enumerate(axes):
        lines = (numbers.T if side else numbers)[:, evenly(plain[1 - side], _MOST_CHECKS)]
        lines = lines if isinstance(lines, np.ndarray) else lines.toarray()
        for place, certainty in ((k, certainty) for k, certainty in labels[side].items() if certainty):
            twinned = any(axes[1 - side].name(k) == axis.name(place) for k in labels[1 - side])
            vague = axis.is_everything(place) and not twinned
            line, parts = lines[place], lines[plain[side]]
            name = _agreement(line, parts, 0) or (None if vague else _other_statistic(line, parts))
            if certainty == "sure" and name:
                found[side][place] = f"the {name} of the others"
            elif certainty == "sure" and np.isnan(line).all() and plain[side].size:
                found[side][place] = "a total with no numbers"
            elif name or not vague:
                doubt = f"is the {name} of the others" if name else "is named as a total, but does not add up as one"
                doubts.append((side, place, doubt, False))
        doubts += [
            (side, place, f"is the {name} of the others, and may be a total", True)
            for k, name in _suspects(lines[plain[side]], bool(axis.names))
            if (place := int(plain[side][k])) not in axis.kept
        ]
    # One name on a row and on a column that both add up is a margin's, in whatever language.
    adding_up = [{axes[side].name(k) for at, k, _, sums in doubts if sums and at == side} for side in (0, 1)]
    for side, place, doubt, _ in doubts[::-1]:
        if not (axes[side].name(place) and axes[side].name(place) in adding_up[0] & adding_up[1]):
            raise axes[side].question(path, place, doubt)
        found[side][place] = doubt.removeprefix("is ").partition(",")[0]
    return found
