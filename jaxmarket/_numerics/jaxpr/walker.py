"""The one walk over a jaxpr. An interpreter is a rule that says what each equation makes of its inputs."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import jax
from jax.extend.core import JaxprEqn, Literal

Traced: TypeAlias = Any
"""A jaxpr, with or without constants. The classes that hold these differ between versions of JAX."""
Rule: TypeAlias = Callable[[JaxprEqn, list[Any]], Sequence[Any]]

# Primitives that only call a program on their inputs. `closed_call` is `eval_jaxpr` in jax 0.12.
PLAIN_CALLS = {"jit", "closed_call", "eval_jaxpr", "remat2"}
_CALLS = PLAIN_CALLS | {"custom_jvp_call", "custom_vjp_call"}


def walk(
    program: Traced,
    inputs: Sequence[Any],
    rule: Rule,
    constant: Callable[[Any], Any] = lambda x: x,
    enters: Callable[[JaxprEqn], bool] = lambda _: True,
) -> list[Any]:
    """Return a program's outputs when those of each equation are given by the rule. The values may be of any type.

    Args:
        constant: The value that stands for a literal, or for an array that a program closes over.
        enters: Whether to walk through the program that an equation calls. If not, the rule gets the whole call.
    """
    values = (*map(constant, getattr(program, "consts", ())), *inputs)
    known = dict(zip((*program.constvars, *program.invars), values, strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [constant(each.val) if isinstance(each, Literal) else known[each] for each in variables]

    for equation in program.eqns:
        if equation.primitive.name in _CALLS and enters(equation):
            inner = next(_programs_in(equation))
            outputs = walk(inner, read(equation.invars), rule, constant, enters)
        else:
            outputs = rule(equation, read(equation.invars))
        known.update(zip(equation.outvars, outputs, strict=True))
    return read(program.outvars)


def evaluate(equation: JaxprEqn, inputs: Sequence[Any]) -> list[Any]:
    """Evaluate one equation as JAX itself would. This is the simplest rule for `walk`."""
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return outputs if primitive.multiple_results else [outputs]


class OpenJaxpr:
    """A jaxpr without the arrays that it closed over, which are its first argument instead."""

    def __init__(self, traced: Traced):
        self.constvars, self.invars = (), (*traced.constvars, *traced.invars)
        self.eqns, self.outvars = traced.eqns, traced.outvars

    def __call__(self, constants: Sequence[Any], *inputs: Any) -> list[Any]:
        return walk(self, (*constants, *inputs), evaluate, enters=lambda _: False)


def nested_equations(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    """Yield the equation itself, and those of its calls, loops and branches at any depth."""
    yield equation
    for program in _programs_in(equation):
        for inner in program.eqns:
            yield from nested_equations(inner)


def is_program(value: Any) -> bool:
    return hasattr(value, "eqns")


def _programs_in(equation: JaxprEqn) -> Iterator[Traced]:
    return filter(is_program, jax.tree.leaves(equation.params))
