"""The command line. Exit codes: 0 solved, 1 not converged, 2 bad input or too little memory, 3 a bug, 130 Ctrl-C."""

import importlib

from . import _interrupt, _process

with _interrupt.ends_at_once():
    import click

    from .._version import __version__

_MODULES = {"solve": "_solve", "run": "_run", "merge": "_run", "check": "_check"}


class _Commands(click.Group):
    """A group that imports a command when it is asked for, so that `check` needs none of the others' libraries."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        with _interrupt.ends_at_once(), _process.uncollected():  # It takes long enough to change one's mind.
            return getattr(importlib.import_module(f"{__name__}.{_MODULES[cmd_name]}"), f"{cmd_name}_command")


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="jaxmarket", message="%(prog)s %(version)s")
def main() -> None:
    """Competitive market equilibria, certified.

    Exit codes: 0 solved, 1 not converged, 2 bad input or too little memory, 3 a fault of this program, 130 interrupted.

    \b
    Examples:
      jaxmarket solve values.csv
      jaxmarket solve values.csv --budgets budgets.csv --out results
      jaxmarket run quickstart
      jaxmarket check
    """
