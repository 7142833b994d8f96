"""The families that configs and the command line can name."""

import inspect
from collections.abc import Callable
from typing import NamedTuple, TypeVar

T = TypeVar("T", bound=type)


class Registered(NamedTuple):
    """With `from_table`, the constructor takes a traders x goods table, and then numbers named as in `settings`."""

    constructor: type
    from_table: bool

    @property
    def settings(self) -> dict[str, bool]:
        """Whether each must be given."""
        parameters = list(inspect.signature(self.constructor.__init__).parameters.values())[2:]
        return {each.name: each.default is each.empty for each in parameters if self.from_table}


FAMILIES: dict[str, Registered] = {}


def family(name: str, from_table: bool = True) -> Callable[[T], T]:
    """A class decorator that registers a family under this name."""

    def register(constructor: T) -> T:
        FAMILIES[name] = Registered(constructor, from_table)
        return constructor

    return register
