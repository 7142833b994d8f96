"""The user's own generators, metrics, families, solvers, models and objectives, by the names that configs give them."""

import contextlib
import dataclasses
import difflib
import inspect
import re
from collections.abc import Callable, Collection, Iterator
from typing import Any, Literal, TypeAlias, TypeVar

from ..._families.registry import FAMILIES
from .names import METRICS, OF_THE_SUMMARY, SOLVERS

T = TypeVar("T", bound=Callable[..., Any])
Kind: TypeAlias = Literal["generator", "metric", "family", "solver", "model", "objective"]

_TAKEN: dict[Kind, Collection[str]] = {
    "generator": (),
    "metric": OF_THE_SUMMARY,
    "family": (*FAMILIES, "sum", "mixed"),
    "solver": SOLVERS,
    "model": ("subsidies",),
    "objective": METRICS,
}


@dataclasses.dataclass(frozen=True, eq=False)
class Own:
    """A function or class of the user's."""

    kind: Kind
    name: str
    target: Callable[..., Any]

    def __str__(self) -> str:
        """With the place where it is defined, if that is known."""
        with contextlib.suppress(OSError, TypeError):
            defined = inspect.unwrap(self.target)
            place = f"{inspect.getsourcefile(defined)}, line {inspect.getsourcelines(defined)[1]}"
            return f"The {self.kind} {self.name!r} ({place})"
        return f"The {self.kind} {self.name!r}"

    @property
    def _parameters(self) -> list[inspect.Parameter]:
        """Without `self`, and without the key, table, equilibrium or row that the run passes first."""
        is_class = inspect.isclass(self.target)
        signature = inspect.signature(self.target.__init__ if is_class else self.target)
        return list(signature.parameters.values())[is_class + {"solver": 0, "objective": 2}.get(self.kind, 1) :]

    @property
    def parameters(self) -> dict[str, inspect.Parameter]:
        """Those that a config may set."""
        named = (each for each in self._parameters if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY))
        return {each.name: each for each in named}

    @property
    def takes_any_key(self) -> bool:
        return any(each.kind is each.VAR_KEYWORD for each in self._parameters)

    def takes_file(self, key: str) -> bool:
        return self.is_annotated(key, r"\bPath\b")

    def is_annotated(self, key: str, pattern: str) -> bool:
        """By its text, since an annotation may be one."""
        return key in self.parameters and bool(re.search(pattern, str(self.parameters[key].annotation)))


_registered: dict[tuple[Kind, str], Own] = {}
_recent: list[set[tuple[Kind, str]]] = []


def own(kind: Kind, name: Any) -> Own | None:
    return _registered.get((kind, name)) if isinstance(name, str) else None


def unknown(kind: Kind, name: Any, built_in: Collection[str]) -> str:
    """What to say of a name that is neither built in nor registered."""
    known = list(dict.fromkeys([*built_in, *(each for of, each in _registered if of == kind)]))
    guess = "".join(f" (did you mean {each!r}?)" for each in difflib.get_close_matches(str(name).lower(), known, 1))
    return (
        f"there is no {kind} {name!r}{guess}. The known ones are: {', '.join(known) or 'none'}. "
        f"For one of your own, register it with @jaxmarket.runs.{kind} and load its file with --import"
    )


@contextlib.contextmanager
def each_name_once() -> Iterator[None]:
    """Outside this, registering a name again replaces it, as running a notebook's cell again should."""
    _recent.append(set())
    try:
        yield
    finally:
        _recent.pop()


def _registering(kind: Kind, name: str) -> Callable[[T], T]:
    if not (isinstance(name, str) and re.fullmatch(r"\w[\w.-]*", name)):
        raise ValueError(f'A {kind} needs a name of letters, digits and hyphens, as in `@runs.{kind}("mine")`.')
    if name in _TAKEN[kind]:
        raise ValueError(f"The name {name!r} is taken by jaxmarket. Give the {kind} another.")

    def register(target: T) -> T:
        for names in _recent:
            if (kind, name) in names:
                raise ValueError(f"{_registered[kind, name]} has that name already. Give each {kind} its own.")
            names.add((kind, name))
        _registered[kind, name] = Own(kind, name, target)
        return target

    return register


def generator(name: str) -> Callable[[T], T]:
    """Register a function that generates markets, for `market: {generator: NAME, ARGUMENT: ...}` in a config.

    The function is called as `f(key, **arguments)` and returns a market. `key` is `jax.random.key(seed)`. The function
    is traced, and so are its float arguments, so a sweep over those compiles once. Whole numbers and strings are
    static. As `train.generator` it gets another key for each row, and may return any pytree of arrays.

    Args:
        name: The name by which a config refers to it.

    Returns:
        A decorator that registers its target and returns it unchanged.

    Raises:
        ValueError: The name is taken by jaxmarket, or has characters other than letters, digits, `_`, `.` and `-`.

    Examples:
        >>> @jm.runs.generator("uniform-values")
        ... def uniform_values(key, buyers=4, goods=3):
        ...     return jm.FisherMarket(jm.Linear(jax.random.uniform(key, (buyers, goods))))
    """
    return _registering("generator", name)


def metric(name: str) -> Callable[[T], T]:
    """Register a function that scores an equilibrium, for `metrics: [NAME]` in a config or as an `objective`.

    The function is called as `f(eq)` and returns one number. It is traced, so it must be JAX code.

    Args:
        name: The name by which a config refers to it.

    Returns:
        A decorator that registers its target and returns it unchanged.

    Raises:
        ValueError: The name is taken by jaxmarket, or has characters other than letters, digits, `_`, `.` and `-`.

    Examples:
        >>> @jm.runs.metric("dearest-price")
        ... def dearest_price(eq):
        ...     return eq.prices.max()
    """
    return _registering("metric", name)


def family(name: str) -> Callable[[T], T]:
    """Register a subclass of `Utility`, or a function that returns a utility, for `market: {family: NAME}`.

    It is called with the table of values, of shape (traders, goods), and with its other arguments from the config, as a
    generator is.

    Args:
        name: The name by which a config refers to it.

    Returns:
        A decorator that registers its target and returns it unchanged.

    Raises:
        ValueError: The name is taken by jaxmarket, or has characters other than letters, digits, `_`, `.` and `-`.

    Examples:
        >>> @jm.runs.family("powered-values")
        ... def powered_values(values, power=2.0):
        ...     return jm.Linear(values**power)
    """
    return _registering("family", name)


def solver(name: str) -> Callable[[T], T]:
    """Register a subclass of `Solver`, or a function that returns a solver, for `solver: {name: NAME, KEY: ...}`.

    It is called with the config's other keys under `solver` as its arguments.

    Args:
        name: The name by which a config refers to it.

    Returns:
        A decorator that registers its target and returns it unchanged.

    Raises:
        ValueError: The name is taken by jaxmarket, or has characters other than letters, digits, `_`, `.` and `-`.

    Examples:
        >>> @jm.runs.solver("cautious-steps")
        ... def cautious_steps(step=0.05):
        ...     return jm.Multiplicative(step)
    """
    return _registering("solver", name)


def model(name: str) -> Callable[[T], T]:
    """Register an Equinox module, or a function that returns one, for `train: {model: NAME}` in a config.

    It is made as `f(key, **arguments)`. The module is then called with a row, and returns that row's market. Its
    floating-point arrays are trained.

    Args:
        name: The name by which a config refers to it.

    Returns:
        A decorator that registers its target and returns it unchanged.

    Raises:
        ValueError: The name is taken by jaxmarket, or has characters other than letters, digits, `_`, `.` and `-`.

    Examples:
        >>> import equinox as eqx
        >>> @jm.runs.model("shared-budgets")
        ... class SharedBudgets(eqx.Module):
        ...     logs: jax.Array
        ...
        ...     def __init__(self, key, buyers=4):
        ...         self.logs = jnp.zeros(buyers)
        ...
        ...     def __call__(self, row):
        ...         return jm.FisherMarket(jm.Linear(row["values"]), jnp.exp(self.logs))
    """
    return _registering("model", name)


def objective(name: str) -> Callable[[T], T]:
    """Register a function that scores a market during training, for `train: {objective: NAME}` in a config.

    The function is called as `f(eq, row, **arguments)` and returns one number. It is traced, so it must be JAX code.

    Args:
        name: The name by which a config refers to it.

    Returns:
        A decorator that registers its target and returns it unchanged.

    Raises:
        ValueError: The name is taken by jaxmarket, or has characters other than letters, digits, `_`, `.` and `-`.

    Examples:
        >>> @jm.runs.objective("true-value")
        ... def true_value(eq, row):
        ...     return (row["values"] * eq.allocation).sum()
    """
    return _registering("objective", name)
