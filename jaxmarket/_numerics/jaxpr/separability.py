"""Reading from a utility's program whether it is a sum over goods. No data is needed, so this works under `jit`.

The answer only picks how Newton's matrix is formed. Whatever is not recognised counts as general, which costs time.
"""

import enum
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import JaxprEqn

from ..types import Allocation, PerTrader
from .walker import walk


class Structure(enum.Enum):
    """The form of a utility, which decides the form of its Hessian."""

    ADDITIVE = "sum_j f_j(x_j), whose Hessian is diagonal"
    RESCALED = "F(sum_j f_j(x_j)), whose Hessian is diagonal plus a multiple of the gradient's outer product"
    GENERAL = "anything else"


class _Terms(NamedTuple):
    """An array whose entry k along `axis` depends on good `first + k` alone. Without an axis, all depend on `first`."""

    axis: int | None
    first: int


class _Total(NamedTuple):
    """An array with one number for each trader, which is a function of the sum over goods that `origin` stands for."""

    origin: Any
    structure: Structure


_Kind = _Terms | _Total | None
"""How an array depends on the goods. None stands for a constant."""
_GENERAL = _Total(None, Structure.GENERAL)

_LINEAR = {"add", "add_any", "sub", "neg", "convert_element_type", "copy", "jaxmarket_tangent_of"}
_ENTRYWISE = _LINEAR | {
    *("mul", "div", "pow", "integer_pow", "square", "sqrt", "rsqrt", "cbrt", "exp", "exp2", "expm1", "log", "log1p"),
    *("logistic", "tanh", "sinh", "cosh", "asinh", "atan", "sin", "cos", "erf", "erfc", "lgamma", "digamma"),
    *("abs", "max", "min", "clamp", "select_n", "log2", "one_minus_square"),
}


def structure_of(value: Callable[[Allocation], PerTrader], like: Allocation) -> Structure:
    """Return the structure of a function of all the traders' bundles, whose rows are independent."""
    program = jax.make_jaxpr(value)(jax.ShapeDtypeStruct(like.shape, like.dtype))
    rule = functools.partial(_kinds_of_outputs, traders=len(like))
    (kind,) = walk(program, [_Terms(axis=1, first=0)], rule, constant=lambda _: None)
    return kind.structure if isinstance(kind, _Total) else Structure.ADDITIVE


def _kinds_of_outputs(equation: JaxprEqn, kinds: Sequence[_Kind], traders: int) -> list[_Kind]:
    if equation.primitive.name in ("stop_gradient", "sign") or not any(kinds):
        return [None] * len(equation.outvars)
    kind = _GENERAL if _GENERAL in kinds else _result(equation, kinds)

    def fitted(array: Any) -> _Kind:
        if getattr(array, "dtype", None) is None or array.dtype.kind in "biu":  # Tests and indices have no slope.
            return None
        one_for_each_trader = math.prod(array.shape) == traders
        if isinstance(kind, _Terms):
            return kind._replace(axis=None) if one_for_each_trader else kind
        # Several sums for each trader, as in a matrix product, couple the goods.
        return kind if one_for_each_trader else _GENERAL

    return [fitted(variable.aval) for variable in equation.outvars]


def _result(equation: JaxprEqn, kinds: Sequence[_Kind]) -> _Kind:
    name, params = equation.primitive.name, equation.params
    kind, *others = varying = [kind for kind in kinds if kind is not None]
    before, after = (getattr(variables[0].aval, "shape", ()) for variables in (equation.invars, equation.outvars))
    if name in _ENTRYWISE:
        scaling = not others and (name in ("mul", "select_n") or (name == "div" and kinds[0] is not None))
        return _entrywise(varying, name in _LINEAR or scaling)
    if name == "dot_general":
        return _product(equation, kinds)
    if name not in ("broadcast_in_dim", "transpose", "reshape", "squeeze", "slice", "reduce_sum", "reduce_prod"):
        return _GENERAL
    if isinstance(kind, _Total) or kind.axis is None:
        return kind
    axis = kind.axis
    if name in ("reduce_sum", "reduce_prod"):
        if axis in params["axes"]:  # A product is the exponential of a sum.
            return _Total(object(), Structure.ADDITIVE if name == "reduce_sum" else Structure.RESCALED)
        return kind._replace(axis=axis - sum(other < axis for other in params["axes"]))
    if name == "broadcast_in_dim":
        return kind._replace(axis=params["broadcast_dimensions"][axis])
    if name == "transpose":
        return kind._replace(axis=params["permutation"].index(axis))
    if name == "slice":
        plain = params["strides"] is None or params["strides"][axis] == 1
        return _Terms(axis, kind.first + params["start_indices"][axis]) if plain else _GENERAL
    # A reshape keeps the goods' axis if some axis has its length, and as many entries before it.
    for k, length in enumerate(after):
        if length == before[axis] and math.prod(after[:k]) == math.prod(before[:axis]):
            return kind._replace(axis=k)
    return _GENERAL


def _entrywise(kinds: Sequence[_Terms | _Total], linear: bool) -> _Kind:
    first = kinds[0]
    if isinstance(first, _Terms) and all(kind == first for kind in kinds):
        return first
    additive = all(kind.axis is None if isinstance(kind, _Terms) else kind[1] is Structure.ADDITIVE for kind in kinds)
    if isinstance(first, _Total) and all(kind[0] is first.origin for kind in kinds):
        return first if linear and additive else first._replace(structure=Structure.RESCALED)
    return _Total(object(), Structure.ADDITIVE) if linear and additive else _GENERAL


def _product(equation: JaxprEqn, kinds: Sequence[_Kind]) -> _Kind:
    """Classify a matrix product, which is recognised if it sums over the goods or keeps them side by side."""
    summed, batched = equation.params["dimension_numbers"]
    outcomes = set()
    for side, kind in enumerate(kinds):
        if isinstance(kind, _Terms) and kind.axis in summed[side]:
            outcomes.add((None, summed[side].index(kind.axis), kind.first))
        elif isinstance(kind, _Terms) and kind.axis in batched[side]:
            outcomes.add((batched[side].index(kind.axis), None, kind.first))
        elif kind is not None:
            return _GENERAL
    (axis, _, first), *others = outcomes
    if others:
        return _GENERAL
    return _Total(object(), Structure.ADDITIVE) if axis is None else _Terms(axis, first)
