"""The conditions of equilibrium, written again in NumPy, so that the check shares no code with the certificate.

Each function returns the largest relative violation that it finds.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

Numbers: TypeAlias = Any
"""An array of NumPy's or JAX's, or a list of numbers."""


def in_numpy(x: Numbers) -> np.ndarray:
    return np.asarray(x, np.float64)


def worst(*errors: Numbers) -> float:
    """Return the largest error, or NaN if any is."""
    return float(np.max([np.max(each) for each in errors]))


def distance(found: Numbers, expected: Numbers) -> float:
    """Measure the largest difference, as a part of the largest expected number."""
    return worst(np.abs(in_numpy(found) - in_numpy(expected)) / np.abs(in_numpy(expected)).max())


def clearing(prices: Numbers, allocation: Numbers) -> float:
    """Check that no good is oversold, and that a good is left over only if it is free. Each has one unit of supply."""
    prices, allocation = in_numpy(prices), in_numpy(allocation)
    unsold = 1 - allocation.sum(axis=-2)
    return worst(-unsold, (prices * unsold).sum(axis=-1) / prices.sum(axis=-1), -allocation, -prices)


def first_order(eq: Any, budgets: Numbers, marginal: Callable[[np.ndarray], np.ndarray]) -> float:
    """Check that each buyer spends their budget, and only on the goods of the highest marginal utility for the money.

    `marginal` takes the allocation. For concave utilities these conditions and `clearing` define an equilibrium.
    """
    prices, allocation = in_numpy(eq.prices)[..., None, :], in_numpy(eq.allocation)
    returns, spending = marginal(allocation) / prices, allocation * prices
    wasted = (spending * (1 - returns / returns.max(axis=-1, keepdims=True))).sum(axis=-1)
    return worst(clearing(eq.prices, allocation), wasted / budgets, np.abs(spending.sum(axis=-1) / budgets - 1))


def pacing(eq: Any, budgets: Numbers, values: np.ndarray) -> float:
    """Check `first_order` for bidders who may also keep their money, of which a unit is worth 1."""
    prices, allocation = in_numpy(eq.prices), in_numpy(eq.allocation)
    best = np.maximum((values / prices).max(axis=1), 1)
    kept = budgets - allocation @ prices
    had = (allocation * values).sum(axis=1) + kept
    return worst(clearing(prices, allocation), -kept / budgets, 1 - had / (best * budgets))


def cheapest_recipes(eq: Any, budgets: Numbers, recipes: np.ndarray) -> float:
    """Check that each trader has what their budget buys of their cheapest recipe. `recipes` is (traders, goods, k)."""
    best = budgets / np.einsum("ijk,j->ik", recipes, in_numpy(eq.prices)).min(axis=1)
    # A bundle is worth no more than its cost buys, and at least what any one recipe makes of it.
    allocation, utilities = in_numpy(eq.allocation), in_numpy(eq.utilities)
    one_recipe = (allocation[..., None] / recipes).min(axis=1).max(axis=1)
    spending = np.abs(allocation @ in_numpy(eq.prices) / budgets - 1)
    return worst(clearing(eq.prices, allocation), np.abs(utilities / best - 1), spending, one_recipe / utilities - 1)
