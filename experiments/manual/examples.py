"""Running a page's Python examples, and keeping what they print under them."""

import contextlib
import io
import re
from pathlib import Path
from typing import NamedTuple

import jax

_EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.MULTILINE | re.DOTALL)
_NUMBER = re.compile(r"(-?\d[\d,]*\.?\d*(?:e[-+]?\d+)?)")
_ROUNDING = 1e-6  # A number that is smaller than this is a rounding error, whose digits differ between machines.


class Example(NamedTuple):
    """A block of Python, and the output that the page shows under it."""

    code: str
    output: str


def examples(text: str) -> list[Example]:
    return [Example(*found) for found in _EXAMPLE.findall(text)]


def outputs(page: Path) -> list[str]:
    """Run a page's examples in order, in one namespace, and return what each prints."""
    codes, namespace, printed = [each.code for each in examples(page.read_text("utf-8"))], {}, []
    with jax.enable_x64(any('update("jax_enable_x64"' in code for code in codes)):
        for code in codes:
            with contextlib.redirect_stdout(io.StringIO()) as stream:
                exec(compile(code, page, "exec"), namespace)
            printed.append("".join(f"{line.rstrip()}\n" for line in stream.getvalue().splitlines()))
    return printed


def with_outputs(text: str, printed: list[str]) -> str:
    """Return the page with these outputs under its examples."""
    remaining = iter(printed)

    def rewritten(found: re.Match[str]) -> str:
        output = next(remaining)
        return f"```python\n{found[1]}```\n" + (f"\n```text\n{output}```\n" if output else "")

    return _EXAMPLE.sub(rewritten, text)


def agree(shown: str, printed: str) -> bool:
    """Compare two outputs. Spacing may differ, and a decimal may differ in its last digit or its fifth."""
    first, second = _NUMBER.split(shown), _NUMBER.split(printed)
    words = (["".join(part.split()) for part in parts[::2]] for parts in (first, second))
    return next(words) == next(words) and all(map(_same_number, first[1::2], second[1::2]))


def _same_number(shown: str, printed: str) -> bool:
    a, b = (float(text.replace(",", "")) for text in (shown, printed))
    decimals = max(len(text.rstrip(",").partition(".")[2]) for text in (shown, printed))
    last_digit = 1.01 * 10.0**-decimals if decimals and "e" not in shown else 0
    return abs(a - b) <= max(last_digit, 1e-4 * abs(a), _ROUNDING)
