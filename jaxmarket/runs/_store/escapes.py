"""Keeping text as text in a spreadsheet, by apostrophes that reading takes away again."""

import re

from ...io._inference.numbers import is_number

ESCAPING = 2
"""The version of these rules, as a manifest records it. In the first, only a cell's start had an apostrophe."""

# The second four are the full-width signs, which spreadsheets in East Asia also take for a formula's start.
_FORMULA = r"""[\s"]*[-+=@\uff0d\uff0b\uff1d\uff20']"""
# Where semicolons or tabs separate cells, a quote in the middle of a line protects nothing.
_BREAK = r"(?<=[;\t\r\n])"
_TRUTH_VALUES = (
    "true|false|wahr|falsch|vrai|faux|verdadero|verdadeiro|vero|falso|waar|onwaar|sant|sand|sann|falskt?|usann"
    "|prawda|fa\u0142sz|\u0438\u0441\u0442\u0438\u043d\u0430|\u043b\u043e\u0436\u044c"
)
_MONTHS = (
    "jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?|nov(ember)?"
    "|dec(ember)?|m\u00e4r|mrz|mai|okt|dez"
)
_WORDS_OF_DATES = re.compile(rf"{_MONTHS}|(?<=\d)\s*[ap]m\b|(?<=\d)\s+[ap]\b|(?<=\d)t(?=\d)", re.IGNORECASE)
_MARKS = r"[\s.,:/()%$\u20ac\u00a3\u00a5+-]"
_FIGURES = re.compile(rf"(?!.*--){_MARKS}*\d(\d|{_MARKS})*")  # Two hyphens join the ends of a link.


def _would_be_converted(text: str) -> bool:
    """Into a formula, a truth value, a number as accountants write it, a fraction, a date or a time."""
    if re.match(rf"{_FORMULA}|[\t\r]", text) or re.fullmatch(_TRUTH_VALUES, text.strip(), re.IGNORECASE):
        return True
    return is_number(text) or bool(_FIGURES.fullmatch(_WORDS_OF_DATES.sub(" ", text)))


def escaped(text: str) -> str:
    inner = re.sub(rf"{_BREAK}(?={_FORMULA})", "'", text)
    return f"'{inner}" if _would_be_converted(text) else inner


def added_apostrophes(version: int) -> str:
    """A pattern for those that the rules of this version add."""
    return "^'" if version == 1 else f"^'|{_BREAK}'"
