"""What an account's names suggest. Payments decide its role; names only settle what the payments leave open."""

import itertools
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from ..._inference.words import words_of

Labels: TypeAlias = Mapping[Hashable, Sequence[str]]
"""For each account, all that the file calls it: its code, its description and its heading."""

GOVERNMENT = re.compile("gov|govt|government")
FOREIGN = re.compile("row|world")
HOUSEHOLD = re.compile("hh|hhd|hoh|household|consumer")
CONSUMER = re.compile(f"{HOUSEHOLD.pattern}|investment|savings|{GOVERNMENT.pattern}|{FOREIGN.pattern}")
FINAL_DEMAND = re.compile(f"consumption|demand|final|exports|{CONSUMER.pattern}")
LABOUR = re.compile("lab|labou?r|wages?|added|valu")
FACTOR = re.compile(f"{LABOUR.pattern}|leisure|cap|capital|land|rents?|surplus|profits?|.*uberschuss")
TAX = re.compile(r"\w*(tax|taxes|steuern|abgaben)|txs|tariffs?|dut(y|ies)|vat|subsid(y|ies)|impots|impuestos")
_NET_TAX_CODE = re.compile(r"d\.?2[19]_?[xm]_?d?\.?3[19]", re.IGNORECASE)  # The national accounts' D21X31 and D29X39.
_MOST_LISTED = 8


def mentions(name: Hashable, kind: re.Pattern[str]) -> bool:
    return any(kind.fullmatch(word) for word in words_of(str(name)))


def is_headed(name: Hashable, kind: re.Pattern[str]) -> bool:
    """Whether such a word heads the name: "Farm households" are consumers, but "Household appliances" an industry."""
    words = [word for word in words_of(str(name)) if len(word) > 1 and not word.isdecimal()]
    heads = [*words[-1:], *(word for word, following in itertools.pairwise(words) if following in ("of", "in"))]
    return any(kind.fullmatch(word) for word in heads)


def labelled_as(names: Sequence[Hashable], labels: Labels, kind: re.Pattern[str]) -> np.ndarray:
    """For each account, whether any of its labels has a word of this kind."""
    return np.array([any(mentions(label, kind) for label in labels[name]) for name in names], bool)


def labelled_as_tax(names: Sequence[Hashable], labels: Labels) -> np.ndarray:
    coded = [any(map(_NET_TAX_CODE.fullmatch, labels[name])) for name in names]
    return labelled_as(names, labels, TAX) | coded


def listed(names: Sequence[Hashable]) -> str:
    return ", ".join(map(str, names[:_MOST_LISTED])) + ", ..." * (len(names) > _MOST_LISTED) or "none"
