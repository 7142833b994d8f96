"""What the library's functions may ask of every kind of market, and how a kind says that one cannot take it."""

import abc
import enum
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx

from .._model.inputs import Labels, unlabelled
from .._numerics.types import Flag


class Need(enum.Enum):
    """A property that a function such as `simulate` needs of a market, and that some kinds of market lack."""

    DEMAND = "a demand for each good that follows from the goods' prices alone"
    BUNDLES = "traders who each have a bundle and a utility"
    STARTING_PRICES = "a search that can start from any prices"
    SEPARATE_TRADERS = "traders whom nothing but the goods' prices ties together"
    SAMPLE = "goods or traders that can be taken for a sample"


class MarketBase(eqx.Module):
    """The base class of `Market` and `TradeEconomy`. CONTRIBUTING.md says what else a new kind must supply."""

    _can_differ_in_size: ClassVar[bool] = False  # Whether markets of one batch may have their own sizes and names.

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @property
    @abc.abstractmethod
    def _batch_shape(self) -> tuple[int, ...]:
        """The leading axes of a batch, or () for one market."""

    @property
    @abc.abstractmethod
    def _names(self) -> Labels:
        """The names along the two axes of `shape`."""

    @property
    @abc.abstractmethod
    def _price_shape(self) -> tuple[int, ...]:
        """The shape of an equilibrium's prices."""

    @property
    def _has_price_level(self) -> bool:
        """Whether prices are comparable between two markets, and not only relative to each other."""
        return True

    @property
    def _has_kinks(self) -> bool:
        """Whether demand can jump with prices, so that results are flat in some places and bent in others."""
        return False

    @property
    @abc.abstractmethod
    def _is_invalid(self) -> Flag:
        """Whether the input is ill-formed."""

    @abc.abstractmethod
    def _raise_fault(self) -> None:
        """Raise `ValueError` for the first thing that is ill-formed, if anything is. The numbers must be known."""

    def _lacks(self) -> Mapping[Need, str]:
        """Give the reason and a remedy for each need that this market cannot meet."""
        return {}

    def _masked(self) -> Self:
        """Return the market with constants in any padding."""
        return self

    def _quotas_as_goods(self) -> Any:
        """Return the market as the solvers state it, which may have further goods."""
        return self

    def _lowered(self) -> Any:
        """Return the market, or batch, as the solvers take it: padding masked, quotas posed as goods, and no names."""
        return unlabelled(self._masked()._quotas_as_goods())


def require(market: Any, tool: str, *needs: Need, batch: bool | None = False) -> None:
    """Raise `ValueError` unless a function with these needs can take this market.

    Args:
        tool: The function's name, for the message.
        batch: Whether the function wants a batch of markets. None accepts both.
    """
    if not isinstance(market, MarketBase):
        raise ValueError(
            f"{tool} was given {type(market).__name__}, and not a market. Wrap a utility in a market, as in "
            "`FisherMarket(Linear(values))`."
        )
    lacking = market._lacks()
    if (need := next((need for need in needs if need in lacking), None)) is not None:
        raise ValueError(f"{tool} needs {need.value}. {lacking[need]}")
    if batch and len(market._batch_shape) != 1:
        raise ValueError(f"{tool} needs one batch axis. Build the markets under `jax.vmap`, or pass a list of them.")
    if batch is False and market._batch_shape:
        remedy = "Use `solve_batch`, or `jax.vmap(solve)`" if tool == "solve" else "Pass one market at a time"
        raise ValueError(f"{tool} was given a batch of markets. {remedy}.")
