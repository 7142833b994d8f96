"""Keeping a compiled program from outliving the values that a user's code reads.

`jit` knows a function by its identity, so a function that reads `config.rho` would go on seeing that variable's first
value. Every entry point therefore traces the user's code again, and reduces the trace to a fingerprint. The fingerprint
is part of the key of all JAX's caches until the entry point returns. Unchanged code finds its old programs, and changed
code gets new ones.
"""

import abc
import contextlib
import functools
import hashlib
import itertools
import re
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from ..arrays import full_precision, is_traced
from .walker import evaluate, is_program

P = ParamSpec("P")
T = TypeVar("T")

# A rule usually calls the function that it differentiates, so reading rules must stop somewhere. This depth covers
# second derivatives, which are the highest that a solve takes of a utility.
_RULE_DEPTH = 2
_ADDRESS = re.compile(r"0x[0-9a-f]+")  # Two closures with the same code differ in their addresses alone.

current_fingerprint: Any = jax.make_user_context(None)
"""The fingerprint of the user's code in the call that is running, or None if that call holds no such code."""
_digests_of_programs: weakref.WeakKeyDictionary[Any, bytes] = weakref.WeakKeyDictionary()


class UserCode(abc.ABC):
    """A pytree node that may hold functions or methods that the user wrote."""

    @abc.abstractmethod
    def _user_calls(self) -> Sequence["Call"]:
        """Return a call of each such function, with arguments of the shapes that the library gives it."""


class Call(UserCode):
    """A function with example arguments, of whose arrays only the shapes matter. The function may be None."""

    def __init__(self, function: Callable[..., Any] | None, *arguments: Any):
        self.function, self.arguments = function, arguments

    def _user_calls(self) -> Sequence["Call"]:
        return [self]


def is_users_class(node: Any) -> bool:
    """Say whether the node's class was written outside this library."""
    return type(node).__module__.partition(".")[0] != "jaxmarket"


def user_calls(tree: Any) -> list[Call]:
    """List the calls of all the user's code in a pytree."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, UserCode))
    calls = (call for node in nodes if isinstance(node, UserCode) for call in node._user_calls())
    return [call for call in calls if call.function is not None]


def shapes_of(tree: T, batch_axes: int = 0) -> T:
    """Replace each array by its shape and type, less so many leading axes."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[batch_axes:], x.dtype) if _is_array(x) else x, tree)


@contextlib.contextmanager
def traced_afresh(*trees: Any) -> Iterator[list[jax.Array]]:
    """Make the jitted calls within use the user's code in these pytrees as it behaves at the time of the call.

    That code's matrix products run at full precision.

    Yields:
        The arrays of an enclosing transformation that the code closes over.
    """
    calls, captured = user_calls(trees), []
    with (
        full_precision() if calls else contextlib.nullcontext(),
        current_fingerprint(tuple(_fingerprint(call, captured) for call in calls) or None),
    ):
        yield captured


def jit_afresh(function: Callable[P, T]) -> Callable[P, T]:
    """Compile a function as `eqx.filter_jit` does, and again whenever the user's code in its arguments has changed."""
    jitted = eqx.filter_jit(function)

    @functools.wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        with traced_afresh(arguments, options):
            return jitted(*arguments, **options)

    return call


def _is_array(x: Any) -> bool:
    return eqx.is_array(x) or isinstance(x, jax.ShapeDtypeStruct)


def _fingerprint(call: Call, captured: list[jax.Array]) -> Hashable:
    """Digest a call's trace and the structure of its result. A trace that cannot be compared equals no other."""
    (shapes, static), returned = eqx.partition(shapes_of(call.arguments), _is_array), []

    def fresh(arrays: Any) -> Any:
        assert call.function is not None
        returned.append(call.function(*eqx.combine(arrays, static)))
        return eqx.filter(returned[0], eqx.is_array)

    try:
        # Under a key never seen before, JAX has no old trace of a helper that is jitted or passed to `lax.scan`.
        with current_fingerprint(object()):
            program = jax.make_jaxpr(fresh)(shapes)
            if tracers := [x for x in program.consts if is_traced(x)]:
                captured.extend(tracers)
                return object()
            return _digest(program, _RULE_DEPTH), _described(jax.tree.flatten(shapes_of(returned[0])))
    except Exception:  # The real call will raise too, and its message can say more.
        return object()


def _contents(x: Any) -> bytes:
    is_key = jnp.issubdtype(getattr(x, "dtype", float), jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(x) if is_key else x).tobytes()


def _described(value: Any) -> bytes:
    return _contents(value) if eqx.is_array(value) else _ADDRESS.sub("", repr(value)).encode()


def _digest(program: Any, depth: int) -> bytes:
    """Hash a jaxpr with its constants, its inner programs and its rules for derivatives.

    Its printed text would not do, since that leaves out the constants and the rules.
    """
    if known := _digests_of_programs.get(program):  # JAX keeps the traces of jitted functions, such as a whole solve.
        return known
    digest, numbers = hashlib.sha256(), itertools.count()
    names = {variable: next(numbers) for variable in (*program.constvars, *program.invars)}

    def read(variables: Sequence[Any]) -> bytes:
        return b",".join(
            repr(x.aval).encode() + _contents(x.val) if isinstance(x, Literal) else b"%d" % names[x] for x in variables
        )

    digest.update(repr([variable.aval for variable in names]).encode())
    for constant in getattr(program, "consts", ()):
        digest.update(_contents(constant))
    for equation in program.eqns:
        digest.update(equation.primitive.name.encode() + read(equation.invars))
        for value in jax.tree.leaves(equation.params):
            digest.update(_digest(value, depth) if is_program(value) else _described(value))
        if depth and equation.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
            digest.update(_digest_of_rule(equation, depth - 1))
        names |= {variable: next(numbers) for variable in equation.outvars}
    digest.update(read(program.outvars))
    if depth == _RULE_DEPTH:
        _digests_of_programs[program] = digest.digest()
    return digest.digest()


def _digest_of_rule(equation: JaxprEqn, depth: int) -> bytes:
    """Hash the derivative of a `custom_jvp` or a `custom_vjp`, whose rule JAX traces only when it is needed."""
    constants = equation.params["num_consts"]  # JAX refuses to differentiate in what such a function closes over.

    def derivative(*inputs: jax.Array) -> Any:
        outputs, pull_back = eqx.filter_vjp(
            lambda *own: eqx.filter(evaluate(equation, [*inputs[:constants], *own]), eqx.is_inexact_array),
            *inputs[constants:],
        )
        return pull_back(outputs)

    try:
        inputs = (jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in equation.invars)  # pyright: ignore
        return _digest(jax.make_jaxpr(derivative)(*inputs), depth)
    except Exception:  # A rule that cannot be traced gives no derivative, and so no stale one.
        return b""
