"""How every command reports notes and errors."""

import contextlib
import re
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import click

from .._numerics.memory import if_memory_runs_out
from . import _interrupt

_LESS_MEMORY = "Use a smaller market, store a mostly empty table in long form, or ask for more memory."


def printable(text: Any) -> str:
    """Escape what the terminal cannot show, and any control character by which a name in a file could drive it."""
    encoding = sys.stdout.encoding or "utf-8"
    return (
        re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", str(text)).encode(encoding, "backslashreplace").decode(encoding)
    )


def note(message: str) -> None:
    """Print one line on stderr, above any progress bar."""
    text = printable(message if message.startswith("Read ") else f"Note: {message}")
    if bars := sys.modules.get("tqdm"):  # Only a run loads it.
        bars.tqdm.write(text.replace("\n", " "), sys.stderr)
    else:
        print(text.replace("\n", " "), file=sys.stderr)


@contextlib.contextmanager
def plain_messages(imports: Sequence[str] = ()) -> Iterator[None]:
    """Show warnings as notes, bad input as one message with exit code 2, and Ctrl-C as one with code 130.

    An error in the code that `imports` names is bad input too.
    """
    with _interrupt.ends_at_once(), warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: note(str(message))
        try:
            with if_memory_runs_out(_LESS_MEMORY):
                yield
        except BrokenPipeError:
            raise
        except Exception as error:
            message = _in_users_code(error, imports) if imports and not isinstance(error, MemoryError) else None
            if message is None and not isinstance(error, ValueError | OSError | MemoryError):
                traceback.print_exc()
                # Python would exit with 1, which here means an answer that did not converge. JAX finds some faults
                # of the user's code, such as a state that changes its shape, only after that code has returned.
                sys.exit(2 if imports else 3)
            click.echo(f"Error: {printable(message or str(error) or type(error).__name__)}", err=True)
            sys.exit(2)


def _in_users_code(error: Exception, imports: Sequence[str]) -> str | None:
    from ..runs._config.user_code import users_lines  # Here, since `check` must work without the configs' libraries.

    return users_lines(error, imports)
