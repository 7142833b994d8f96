"""The markets of the benchmark as convex programs in cvxpy. Imports nothing from JAX.

Each builder returns the problem and a function that reads prices and allocation from it once solved. Supplies are 1
unless given.
"""

import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

Program = tuple[Any, Callable[[], tuple[Any, Any]]]


def _eisenberg_gale(welfare: Any, allocation: Any, constraints: list[Any]) -> Program:
    clearing = cp.sum(allocation, axis=0) <= 1
    problem = cp.Problem(cp.Maximize(welfare), [clearing, *constraints])
    return problem, lambda: (clearing.dual_value, allocation.value)


def linear(values: np.ndarray, budgets: np.ndarray) -> Program:
    x = cp.Variable(values.shape, nonneg=True)
    return _eisenberg_gale(budgets @ cp.log(cp.sum(cp.multiply(values, x), axis=1)), x, [])


def linear_layer(values: Any, budgets: Any) -> tuple[Any, Any]:
    """The linear market with parameters, in the form that cvxpylayers accepts; and its prices."""
    x, logs = cp.Variable(values.shape, nonneg=True), cp.Variable(values.shape[0])
    problem, _ = _eisenberg_gale(budgets @ logs, x, [logs <= cp.log(cp.sum(cp.multiply(values, x), axis=1))])
    return problem, problem.constraints[0].dual_variables[0]


def quasi_linear(values: np.ndarray, budgets: np.ndarray) -> Program:
    x, kept = cp.Variable(values.shape, nonneg=True), cp.Variable(len(budgets), nonneg=True)
    return _eisenberg_gale(budgets @ cp.log(cp.sum(cp.multiply(values, x), axis=1) + kept) - cp.sum(kept), x, [])


def ces(weights: np.ndarray, rho: float, budgets: np.ndarray) -> Program:
    """For rho between 0 and 1."""
    x = cp.Variable(weights.shape, nonneg=True)
    return _eisenberg_gale(budgets @ cp.log(cp.sum(cp.multiply(weights, cp.power(x, rho)), axis=1)) / rho, x, [])


def cobb_douglas(weights: np.ndarray, budgets: np.ndarray) -> Program:
    x = cp.Variable(weights.shape, nonneg=True)
    spending = budgets[:, None] * weights / weights.sum(axis=1, keepdims=True)
    wanted = spending > 0
    return _eisenberg_gale(spending[wanted] @ cp.log(x[wanted]), x, [])


def resource_allocation(recipes: np.ndarray, payoffs: np.ndarray, budgets: np.ndarray) -> Program:
    levels = cp.Variable(payoffs.shape, nonneg=True)
    clearing = recipes.transpose(1, 0, 2).reshape(recipes.shape[1], -1) @ cp.vec(levels, order="C") <= 1
    problem = cp.Problem(cp.Maximize(budgets @ cp.log(cp.sum(cp.multiply(payoffs, levels), axis=1))), [clearing])
    return problem, lambda: (clearing.dual_value, np.einsum("ijk,ik->ij", recipes, levels.value))


def scheduling(values: np.ndarray, supply: np.ndarray) -> Program:
    x = cp.Variable(values.shape, nonneg=True)
    clearing, welfare = cp.sum(x, axis=0) <= supply, cp.sum(cp.log(cp.sum(cp.multiply(values, x), axis=1)))
    return cp.Problem(cp.Maximize(welfare), [clearing, cp.sum(x, axis=1) <= 1]), lambda: (clearing.dual_value, x.value)


def leontief(requirements: np.ndarray, budgets: np.ndarray) -> Program:
    rates = cp.Variable(len(budgets))
    clearing = requirements.T @ rates <= 1
    problem = cp.Problem(cp.Maximize(budgets @ cp.log(rates)), [clearing])
    return problem, lambda: (clearing.dual_value, requirements * np.asarray(rates.value)[:, None])


def flow(network: Any, sources: np.ndarray, sinks: np.ndarray, budgets: np.ndarray, capacities: np.ndarray) -> Program:
    """Flows grouped by source. In place of an allocation it reads the pair (rates, loads)."""
    tails, heads, edges = (np.asarray(part) for part in network.arcs)
    arcs, nodes, traders = np.arange(len(tails)), network.num_nodes, np.arange(len(sources))
    origins, group = np.unique(sources, return_inverse=True)
    ones = np.ones(len(arcs))
    incidence = sp.csr_array((np.r_[ones, -ones], (np.r_[heads, tails], np.r_[arcs, arcs])), (nodes, len(arcs)))
    usable = np.flatnonzero(np.asarray(network.through)[tails] | (tails == origins[:, None]))
    flows, rates = cp.Variable(len(usable), nonneg=True), cp.Variable(len(sources))
    net_inflow = sp.kron(sp.eye_array(len(origins)), incidence, format="csc")[:, usable].tocsr()
    delivered = sp.csr_array(
        (np.ones(len(traders)), (group * nodes + sinks, traders)), (net_inflow.shape[0], len(traders))
    )
    away = np.setdiff1d(np.arange(net_inflow.shape[0]), np.arange(len(origins)) * nodes + origins)
    shape = (len(capacities), len(usable))
    loads = sp.csr_array((np.ones(len(usable)), (edges[usable % len(arcs)], np.arange(len(usable)))), shape) @ flows
    unit, money = capacities.mean(), budgets.mean()
    clearing = loads <= capacities / unit
    conservation = net_inflow[away] @ flows == delivered[away] @ rates
    problem = cp.Problem(cp.Maximize((budgets / money) @ cp.log(rates)), [clearing, conservation])
    return problem, lambda: (clearing.dual_value * money / unit, (rates.value * unit, loads.value * unit))


def run(program: Program, solver: str, **options: Any) -> tuple[float, Any] | None:
    """The solver's own time in seconds and its answer, or None where it fails."""
    problem, read = program
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(solver=solver.upper(), **options)
    except cp.SolverError:
        return None
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        return None
    return problem.solver_stats.solve_time, read()
