"""Estimates with their standard errors."""

import enum
from collections.abc import Callable
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from ..._api.summary import axes_or_new
from ..._numerics.arrays import concrete, divide, dot
from ..._numerics.jaxpr.fingerprints import Call, traced_afresh
from ..._numerics.linalg.factors import Square, triangle
from ..._numerics.tolerances import tolerances
from ..._numerics.types import Count, Flag, Scalar
from ..intervals import Interval, _checked_draws, as_key, checked_level, summarised
from ..unknowns import Unknowns, Vector
from .least_squares import Fit, Spectrum, felt
from .picture import draw_fit
from .problem import Compared, counted, observed_markets

if TYPE_CHECKING:
    import pandas as pd

_ROWS_SHOWN = 30


class Ending(enum.IntEnum):
    CONVERGED = 0
    OUT_OF_STEPS = 1
    STALLED = 2
    UNSOLVED = 3
    FLAT = 4


_REASONS = {
    Ending.OUT_OF_STEPS: "The steps ran out while the fit could still improve. Raise `steps`, or go on from here.",
    Ending.STALLED: (
        "No step improved the fit, though its slope is not 0. It may stand at a kink, or next to markets that cannot "
        "be solved. Try bounds, another start, or `solver=Smoothed()`."
    ),
    Ending.UNSOLVED: "A market could not be solved, or a residual was not finite, as when an observed good is free.",
    Ending.FLAT: "No parameter moves the fit here. Try another start, other observations, or `solver=Smoothed()`.",
}


class Errors(NamedTuple):
    """The cluster-robust covariance of Liang and Zeger (1986), with each market as a cluster.

    Attributes:
        root: `root.T @ root` is the covariance in the directions that the data identify, and 0 in the others. The
            product itself would round away the variance of a well-known sum of poorly known parameters.
        blind: Those others, as columns, in `units`. The remaining columns are 0.
    """

    root: Square
    blind: Square
    units: Vector

    @staticmethod
    def of(fit: Fit, free: Bool[Array, " unknowns"], floor: Scalar) -> "Errors":
        spectrum = Spectrum.of(fit, free & felt(fit), floor, fit.slopes)
        influence, markets = spectrum.solved(fit.scores), observed_markets(fit.compared).astype(fit.loss.dtype)
        count, rank = (x.astype(fit.loss.dtype) for x in (counted(fit.compared), spectrum.seen.sum()))
        # Fitted residuals are too small by about this factor. One market shows no spread between markets.
        factor = divide(count - 1, count - rank, jnp.nan) * divide(markets, markets - 1, jnp.nan)
        blind = jnp.where(free[:, None] & ~spectrum.seen[None], spectrum.vectors, 0)
        return Errors(jnp.sqrt(factor) * triangle(influence), blind, spectrum.units)

    @property
    def covariance(self) -> Square:
        return dot(self.root.mT, self.root)

    def unidentified(self, gradients: Array) -> Bool[Array, " rows"]:
        """For functions of the parameters with these gradients as rows: whether a blind direction moves them."""
        scaled = gradients / self.units[None]
        along = (dot(scaled, self.blind) ** 2).sum(axis=1)
        return along > 100 * tolerances(along).unidentified * (scaled**2).sum(axis=1)


class Estimate(eqx.Module):
    """The parameters that `estimate` fitted, with their standard errors. Print it for a table.

    Attributes:
        params: The estimates, with the structure and shapes of the starting values.
        stderr: Their standard errors, in the same structure. They are 0 for fixed parameters, and inf for those that
            the data do not identify. They are NaN with only one market, and with more than 200 parameters.
        converged: Whether the fit is at a local minimum, with every market's equilibrium certified.
        loss: The sum of the squared, weighted residuals.
        steps: The number of steps that were taken.
        equilibrium: The fitted markets' equilibria, as a batch.

    Examples:
        >>> def build(params, supply):
        ...     return jm.FisherMarket(jm.CES([[1, 1]], params["rho"]), supply=supply)
        >>> supplies, prices = jnp.array([[1, 1], [1, 4]]), [[1 / 2, 1 / 2], [1 / 3, 1 / 6]]
        >>> fit = jm.estimate(build, {"rho": -1}, supplies, prices=prices)
        >>> bool(fit.converged), fit.names, len(fit.equilibrium)
        (True, ['rho'], 2)
    """

    params: Any
    stderr: Any
    converged: Flag
    loss: Scalar
    steps: Count
    equilibrium: Any
    _ending: Count
    _errors: Errors | None
    _bounds: tuple[Vector, Vector]
    _compared: Compared

    @property
    def covariance(self) -> Square:
        """This is the covariance of the parameters' entries, of shape (entries, entries) in the order of `names`.

        An unidentified entry has inf on the diagonal, and NaN in the rest of its row and column.
        """
        if self._errors is None:
            return jnp.full((len(self.names),) * 2, jnp.nan, self.loss.dtype)
        known = self._errors.covariance
        blind = jnp.concatenate([jnp.isinf(x).reshape(*self.loss.shape, -1) for x in jax.tree.leaves(self.stderr)], -1)
        unknown = jnp.where(jnp.eye(known.shape[-1], dtype=bool), jnp.inf, jnp.nan).astype(known.dtype)
        return jnp.where(blind[..., None] | blind[..., None, :], unknown, known)

    @property
    def names(self) -> list[str]:
        """These are the names of the parameters' entries, such as "rho" and "weights[0, 2]"."""
        return Unknowns(jax.tree.map(lambda x: x[(0,) * self.loss.ndim], self.stderr)).names

    @property
    def unidentified(self) -> list[str]:
        """These are the names of the parameters that can change, alone or together, without changing the fit."""
        return [
            name
            for name, error in zip(self.names, np.asarray(Unknowns(self.stderr).vector), strict=True)
            if error == np.inf
        ]

    @property
    def reason(self) -> str | None:
        """The reason says why the fit has not converged, and what to try. It is None for a fit that has."""
        return _REASONS.get(Ending(int(self._ending)))

    def _quantile(self, level: float) -> float:
        """Student's, since the spread is itself estimated from so many markets."""
        from scipy.special import stdtrit  # Here, since it is slow to load.

        known = concrete(observed_markets(self._compared))
        markets = self.equilibrium.converged.shape[-1] if known is None else int(known)
        return float(stdtrit(max(markets - 1, 1), (1 + checked_level(level)) / 2))

    def interval(
        self,
        function: Callable[[Any], Any] | None = None,
        level: float = 0.95,
        *,
        key: PRNGKeyArray | None = None,
        draws: int = 1000,
    ) -> Interval:
        """Compute a confidence interval for a function of the parameters, such as a price in an unseen market.

        Args:
            function: A function from `params` to an array or a pytree of them. By default the interval is for the
                parameters themselves. Nothing raises inside it, so let it return NaN where a solve of its own has not
                converged.
            level: The interval's coverage, between 0 and 1.
            key: A JAX random key. Without one, the function is taken to be linear within the errors: the delta method.
                With one, it is evaluated at parameters drawn from their distribution, which suits kinks (Krinsky and
                Robb, 1986).
            draws: How many sets of parameters to draw, if there is a key.

        Returns:
            An `Interval` around the function's value at the estimates.

        Raises:
            ValueError: There are too many parameters for standard errors, or `level` or `draws` is out of range.
        """
        if self._errors is None:
            raise ValueError("With so many parameters there are no standard errors. Judge the fit on markets held out.")
        if key is not None:
            key, draws = as_key(key), _checked_draws(draws, Unknowns(self.params).vector)
        unknowns, quantile = Unknowns(self.params), self._quantile(level)
        with traced_afresh(Call(function, self.params)):
            found = _interval(function, unknowns, self._errors, self._bounds, quantile, level, key, draws)
        found._warn()
        return eqx.tree_at(lambda each: each.converged, found, found.converged & self.converged)

    def _columns(self, level: float) -> dict[str, Any]:
        if self.loss.ndim:
            raise ValueError(
                "This is a batch of estimates. Pick one first, with `jax.tree.map(lambda x: x[k], batch)`."
            )
        x, error, lower, upper = map(
            np.asarray, (Unknowns(self.params).vector, Unknowns(self.stderr).vector, *self._bounds)
        )
        reach = self._quantile(level) * error
        notes = np.select(
            [error == np.inf, lower == upper, (x <= lower) | (x >= upper)],
            ["not identified", "fixed", "at a bound"],
            "",
        )
        low, high = np.maximum(x - reach, lower), np.minimum(x + reach, upper)
        return {"estimate": x, "stderr": error, "low": low, "high": high, "note": notes}

    def table(self, level: float = 0.95) -> "pd.DataFrame":
        """Return a DataFrame of each parameter's estimate, standard error and interval of coverage `level`."""
        import pandas as pd

        return pd.DataFrame(self._columns(level), pd.Index(self.names, name="parameter"))

    def plot(self, ax: Any = None) -> Any:
        """Plot fitted against observed values as `plot.fit` does, and return the Matplotlib Axes."""
        return draw_fit(self._compared, axes_or_new(ax))

    def __repr__(self) -> str:
        if not isinstance(self.loss, jax.Array | np.ndarray) or concrete(self.loss) is None:
            return super().__repr__()
        if self.loss.ndim:
            return f"{self.loss.size:,} estimates: {int(self.converged.sum()):,} converged"
        ending = "converged" if self.converged else "NOT CONVERGED"
        size = f"{int(counted(self._compared)):,} observations of {self.equilibrium.converged.size:,} markets"
        lines = [f"Fit to {size}: {ending} after {int(self.steps):,} steps, loss {float(self.loss):.4g}"]
        lines += [self.reason] if self.reason else []
        names, (*numbers, notes) = self.names[:_ROWS_SHOWN], self._columns(0.95).values()
        width = max(map(len, [*names, "parameter"]))
        lines.append(
            f"  {'parameter':<{width}}" + "".join(f"{x:>11}" for x in ("estimate", "stderr", "95% low", "95% high"))
        )
        for name, note, *row in zip(names, notes, *numbers, strict=False):
            lines.append(f"  {name:<{width}}{''.join(f'{x:>11.4g}' for x in row)}  {note}".rstrip())
        hidden = len(notes) - len(names)
        return "\n".join(lines + [f"  ... {hidden:,} more, in `table()`"] * (hidden > 0))


@eqx.filter_jit
def _interval(
    function: Callable[[Any], Any] | None,
    unknowns: Unknowns,
    errors: Errors,
    bounds: tuple[Vector, Vector],
    quantile: float,
    level: float,
    key: PRNGKeyArray | None,
    draws: int,
) -> Interval:
    def values(x: Vector) -> Any:
        return unknowns.shaped(x) if function is None else function(unknowns(x))

    def flat(x: Vector) -> tuple[Vector, Unknowns]:
        found = Unknowns(values(x))
        return found.vector, found

    x = unknowns.vector
    gradients, center = jax.jacfwd(flat, has_aux=True)(x)
    blind, known = errors.unidentified(gradients), jnp.isfinite(gradients).all()
    if key is None:
        error = jnp.linalg.norm(dot(gradients, errors.root.T), axis=1)
        reach = quantile * error
        found = Interval(
            center.vector, error, center.vector - reach, center.vector + reach, None, jnp.int32(0), known, level
        )
    else:
        widening = quantile / NormalDist().inv_cdf((1 + level) / 2)  # To Student's quantile.
        drawn = jnp.clip(
            x[None] + widening * dot(jax.random.normal(key, (draws, x.size), x.dtype), errors.root),
            *(b[None] for b in bounds),
        )
        found = summarised(
            center.vector, jax.lax.map(lambda x: flat(x)[0], drawn, batch_size=min(draws, 32)), known, level
        )
    error, low, high = (
        jnp.where(blind, end, own)
        for own, end in ((found.stderr, jnp.inf), (found.low, -jnp.inf), (found.high, jnp.inf))
    )
    if function is None:
        low, high = jnp.maximum(low, bounds[0]), jnp.minimum(high, bounds[1])
    drawn = None if found.draws is None else jax.vmap(center.shaped)(found.draws)
    error, low, high = map(center.shaped, (error, low, high))
    return Interval(center.shaped(center.vector), error, low, high, drawn, found.failed, found.converged, level)
