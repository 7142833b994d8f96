"""Values that were found without autodiff, and get their derivatives from a rule.

`jax.custom_jvp` and `lax.custom_root` do not suffice. Reverse mode through a `lax.scan` or `lax.map` replaces such a
function by its body, so a second differentiation would take the value for a constant. A primitive keeps its rule.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .arrays import is_traced, tangent_of, tree_stop_gradient
from .jaxpr.fingerprints import current_fingerprint
from .jaxpr.walker import OpenJaxpr
from .linalg.refinement import Linear, implicit_solve, linked
from .types import Flag, Scalar

T = TypeVar("T")
P = TypeVar("P")
_FlatRule: TypeAlias = Callable[[list[Array], list[Array | None]], tuple[list[Array], list[Array | None]]]


def with_jvp(rule: Callable[[T, P, P], tuple[T, T]], value: T, parameters: P) -> T:
    """Return `value`, a pytree of arrays, as a function of the `parameters` whose derivative is given by `rule`.

    `rule(value, parameters, tangents)` returns the value, through `with_jvp` again, and its tangent. A tangent that is
    known to be zero is None. The rule is called late, so it must not close over any array.
    """
    values, structure = jax.tree.flatten(tree_stop_gradient(value))
    arrays, static = eqx.partition(parameters, eqx.is_array)
    operands, layout = jax.tree.flatten(arrays)
    count, fingerprint = len(values), current_fingerprint.value

    def flat_rule(primals: list[Array], tangents: list[Array | None]) -> tuple[list[Array], list[Array | None]]:
        given = eqx.combine(layout.unflatten(primals[count:]), static)
        with current_fingerprint(fingerprint):  # The entry point that set it may have returned by now.
            primal, tangent = rule(structure.unflatten(primals[:count]), given, layout.unflatten(tangents[count:]))
        return jax.tree.leaves(primal), structure.flatten_up_to(tangent)

    return structure.unflatten(_with_jvp.bind(*values, *operands, rule=flat_rule, count=count))


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, rule: _FlatRule, count: int) -> tuple[Any, Any]:
    moving = [None if isinstance(t, ad.Zero) or t.dtype == jax.dtypes.float0 else t for t in tangents]
    values, moves = rule(list(primals), moving)
    return values, with_zeros(moves, values)


def _batched(operands: Sequence[Array], axes: Sequence[int | None], *, rule: _FlatRule, count: int) -> tuple[Any, Any]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    # A value that the batch shares still has a derivative of its own for each member.
    values = jax.vmap(lambda *x: x, tuple(axes[:count]), axis_size=size)(*operands[:count])
    in_axes = [0] * count + list(axes[count:])
    rule = jax.vmap(rule, (in_axes, in_axes))
    return _with_jvp.bind(*values, *operands[count:], rule=rule, count=count), [0] * count


# The identity on its first `count` operands.
_with_jvp = Primitive("jaxmarket_with_jvp")
_with_jvp.multiple_results = True
_with_jvp.def_impl(lambda *operands, rule, count: operands[:count])
_with_jvp.def_abstract_eval(lambda *operands, rule, count: operands[:count])
mlir.register_lowering(_with_jvp, lambda context, *operands, rule, count: operands[:count])
ad.primitive_jvps[_with_jvp] = _jvp
batching.primitive_batchers[_with_jvp] = _batched


def with_zeros(tangent: T, like: T) -> T:
    """Replace each tangent that is None by an array of zeros."""
    return jax.tree.map(lambda x, t: jnp.zeros_like(x) if t is None else t, like, tangent)


def with_nan_checks(tangent: T, forward: Callable[[T], T], backward: Callable[[T], T]) -> T:
    """Return `forward(tangent)`, with `backward` for its transpose.

    Each is the identity, but for any NaN that it puts in.

    Such a test is not linear, and only inside a linear solve does JAX allow that on a tangent.
    """
    solve, solve_transposed = (lambda _, x, check=check: linked(check(x)) for check in (forward, backward))
    return linked(jax.lax.custom_linear_solve(linked, linked(tangent), solve, solve_transposed))


class SquareSystem(eqx.Module, Generic[T]):
    """A system with as many equations as unknowns, both laid out as a `T`. Its fields are the parameters."""

    @abc.abstractmethod
    def residual(self, x: T) -> T: ...

    def inverse(self, x: T) -> Linear[T]:
        """Return a linear function near the inverse of the residual's Jacobian, finite even where that is singular."""
        raise NotImplementedError("A system must restate this or `solved`.")

    def solved(self, root: T, right: T) -> T:
        """Return the step that changes the residual by `right`, differentiably. By default it refines `inverse`."""
        fixed, there = tree_stop_gradient((self, root))

        def jacobian(step: T) -> T:
            return jax.jvp(self.residual, (root,), (step,))[1]

        fixed_jacobian = jax.linearize(fixed.residual, there)[1]
        return implicit_solve(jacobian, fixed_jacobian, fixed.inverse(there), right, fixed.watched)

    def forcing(self, x: T) -> T:
        """Return the residual, with any further terms that are zero but have derivatives in the parameters."""
        return self.residual(x)

    def watched(self, x: T) -> tuple[Any, Any]:
        """Return the arrays by which a step's convergence is judged, and those that are unique even if it is not."""
        return x, ()


def implicit_root(system: SquareSystem[T], root: T) -> T:
    """Give a known root x of F(x, parameters) = 0 the derivatives of the implicit function theorem, to any order.

    The tangent solves `dF/dx @ dx = -dF/dparameters @ dparameters`, as in Blondel et al., "Efficient and Modular
    Implicit Differentiation" (2022).
    """
    return with_jvp(_root_jvp, root, system)


def _root_jvp(root: T, system: SquareSystem[T], tangents: SquareSystem[T]) -> tuple[T, T]:
    root = implicit_root(system, root)
    push = eqx.filter_jvp(lambda system: system.forcing(root), (system,), (tangents,))[1]
    return root, system.solved(root, jax.tree.map(jnp.negative, with_zeros(push, root)))


def only_if(valid: Flag, tree: T) -> T:
    """Return the same numbers, whose derivatives are NaN unless `valid`, in forward and in reverse mode."""
    weight = jnp.where(valid, 0, jnp.nan)

    def checked(x: Any) -> Any:
        return x + tangent_of(x * weight.astype(x.dtype)) if eqx.is_inexact_array(x) else x

    return jax.tree.map(checked, tree)


def constant_unless(valid: Flag, tree: T) -> T:
    """Return the same numbers, whose derivatives are 0 unless `valid`. Unlike a product, this stops a NaN too."""

    def gated(x: Any) -> Any:
        if not (eqx.is_inexact_array(x) and is_traced(x)):
            return x
        return jnp.where(jnp.expand_dims(valid, range(valid.ndim, x.ndim)), x, jax.lax.stop_gradient(x))

    return jax.tree.map(gated, tree)


class Closed(eqx.Module):
    """A traced function as a pytree, whose leaves are the arrays that it closed over."""

    arrays: list[Array]
    program: OpenJaxpr = eqx.field(static=True)
    outputs: Any = eqx.field(static=True)

    @staticmethod
    def of(function: Callable[..., Any], *arguments: Array) -> "Closed":
        program, shapes, rest = eqx.filter_make_jaxpr(function)(*arguments)
        others, layout = jax.tree.flatten(rest)
        outputs = (jax.tree.structure(shapes), layout, tuple(others))
        return Closed([jnp.asarray(x) for x in program.consts], OpenJaxpr(program), outputs)

    def __call__(self, *arguments: Array) -> Any:
        structure, layout, others = self.outputs
        arrays = self.program(self.arrays, *arguments)
        return eqx.combine(structure.unflatten(arrays), layout.unflatten(others))


def without_derivatives(function: Callable[[], T]) -> T:
    """Return `function()` as a constant.

    Unlike with `stop_gradient`, autodiff never enters it, so it may hold any loop.
    """
    return tree_stop_gradient(Closed.of(function))()


def refusing_derivatives(function: Callable[[], T], message: str) -> T:
    """Return `function()`, and raise with this message if it is differentiated, so it cannot pass for a constant."""
    closed = Closed.of(function)
    result = tree_stop_gradient(closed)()
    refuse_derivatives_in(closed, NotImplementedError(message))
    return result


def refuse_derivatives_in(parameters: Any, error: Exception) -> None:
    """Raise the error if the enclosing function is differentiated in any of these arrays."""

    def refuse(*_: Any) -> Any:
        raise error

    with_jvp(refuse, jnp.zeros(()), parameters)


def with_unknown_derivatives(tree: T, parameters: Any) -> T:
    """Return the same numbers with derivatives of NaN in the parameters, where they would otherwise be a silent 0.

    In reverse mode the NaN reaches the parameters only if the loss depends on these numbers.
    """
    arrays, rest = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(with_jvp(_unknown_jvp, arrays, parameters), rest)


def _unknown_jvp(value: T, parameters: Any, tangents: Any) -> tuple[T, T]:
    def nan_unless_zero(tree: T) -> T:
        return jax.tree.map(lambda x: jnp.where(x == 0, x, jnp.nan), tree)

    def all_nan(tree: T) -> T:
        return jax.tree.map(lambda x: x * jnp.nan, tree)

    link = total_of(tangents)
    tangent = jax.tree.map(lambda x: jnp.broadcast_to(link, x.shape).astype(x.dtype), value)
    return with_jvp(_unknown_jvp, value, parameters), with_nan_checks(tangent, all_nan, nan_unless_zero)


def total_of(tangents: Any) -> Any:
    """Sum all the entries of a pytree of tangents, which gives one number that depends on each of them."""
    return sum((x.sum().astype(float) for x in jax.tree.leaves(tangents)), 0.0)


def without_derivative(x: Array, marked: Array) -> Array:
    """Return zeros, whose derivative is NaN along any change of a marked entry of x, and 0 along all others."""

    def rule(zeros: Array, given: tuple[Array, Array], tangents: Any) -> tuple[Array, Any]:
        def checked(change: Array) -> Array:
            return jnp.where(given[1] & (change != 0), jnp.nan, change)

        moved = None if tangents[0] is None else with_nan_checks(jnp.where(given[1], tangents[0], 0), checked, checked)
        return with_jvp(rule, zeros, given), moved

    return with_jvp(rule, jnp.zeros_like(x), (x, marked))


def jittered(tree: T, seed: Scalar | float = 0.0) -> T:
    """Multiply each float by its own fixed factor, of either sign and a size from 1 to 2. Other leaves become None."""
    leaves, structure = jax.tree.flatten(eqx.filter(tree, eqx.is_inexact_array))

    def jitter(number: int, x: Array) -> Array:
        places = jnp.arange(x.size, dtype=x.dtype).reshape(x.shape)
        # A hash, which is far quicker to compile than a random draw.
        wave = jnp.sin(1e3 * jnp.sin(1.618 * places + number + 0.5 + seed))
        return jnp.where(jnp.isfinite(x), x, 0) * (wave + jnp.sign(wave))

    return structure.unflatten([jitter(*each) for each in enumerate(leaves)])
