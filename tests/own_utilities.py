"""The closed-form families as users write them, under increasing concave rescalings."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp

POWERS = (1, 0.5, 0, -1, -3)


class Form(NamedTuple):
    """`parameters` reads them from the built-in twin. `function` takes those with a power, and a bundle."""

    parameters: object
    function: object


def rescaled(parameters, plain):
    """u^power / power, and log u at power 0."""

    def function(both, x):
        own, power = both
        utility, safe = plain(own, x), jnp.where(power == 0, 1, power)
        return jnp.where(power == 0, jnp.log(utility), utility**safe / safe)

    return Form(parameters, function)


def shares(weights):
    weights = np.asarray(weights)
    return weights / weights.sum(axis=1, keepdims=True)


def ces(own, x):
    """By logarithms, since x^-50 overflows."""
    weights, rho = own
    return jnp.exp(logsumexp(jnp.log(weights) + rho * jnp.log(x)) / rho)


def nests(twin):
    return [(shares(nest.weights), 1 - 1 / nest.elasticity) for nest in (*twin.nests, twin)]


def nested(own, x):
    def nest(own, amounts):
        weights, rho = own
        return ces((weights ** (1 - rho), rho), amounts)

    left, right, top = own
    return nest(top, jnp.stack([nest(left, x[:10]), nest(right, x[10:])]))


FORMS = {
    "nested CES": rescaled(nests, nested),
    "linear": rescaled(lambda twin: twin.values, lambda values, x: values @ x),
    "Cobb-Douglas": rescaled(lambda twin: shares(twin.weights), lambda weights, x: jnp.prod(x**weights)),
    "CES": rescaled(lambda twin: (shares(twin.weights), twin.rho), ces),
    "CES, a rho each": rescaled(lambda twin: (shares(twin.weights), twin.rho), ces),
    "separable power": rescaled(lambda twin: (twin.weights, twin.exponents), lambda own, x: own[0] @ x ** own[1]),
    "separable log": rescaled(lambda twin: twin.coefficients, lambda own, x: jnp.log1p(own * x).sum()),
}
