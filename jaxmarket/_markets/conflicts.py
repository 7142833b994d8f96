"""Finding the quotas that cannot be met within the traders' feasible sets, by a linear program on the host.

In a convex market the prices of such quotas run away, and that proves the conflict. With feasible sets a failed search
may end anywhere, so a plain call asks this question afterwards.
"""

from typing import Any

import numpy as np

from .._model.abilities import HasFeasibleSet
from .._model.traders import Traders
from .._numerics.types import PerGood, TraderMask

_CLEAR_BREACH = 1e-6  # As a part of a quota's size. It is well above the tolerance of SciPy's solver.


def conflicting_quotas(traders: Traders, supply: PerGood, funded: TraderMask) -> list[int]:
    """Minimise the quotas' total breach, and return the numbers of those whose multipliers show that they cause it.

    `traders` are charged for the quotas, and `supply` ends with the bounds. Curved limits are left out, so a conflict
    that is found is real.
    """
    if not traders.any_has(HasFeasibleSet):
        return []
    from scipy import optimize, sparse  # Here, since they are slow to load.

    groups: tuple[Any, ...] = traders.groups
    goods, amounts = groups[0].charges.goods, np.asarray(supply, float)
    counted = np.concatenate([np.asarray(group.charges.matrix, float) for group in groups], axis=1)
    blocks, bounds, ranges = [], [], []
    for group, rows in zip(groups, traders.rows, strict=True):
        size = group.charges.matrix.shape[1]
        limits = (np.zeros((size, goods)), np.zeros((size, 0, goods)), np.zeros((size, 0)))
        present = np.ones(size, bool)
        if hasattr(group, "_straight_limits"):  # Of these traders, one without money holds nothing.
            limits, present = map(np.asarray, group._straight_limits()), np.asarray(funded[rows])
        for lower, matrix, bound, here in zip(*limits, present, strict=True):
            kept = (bound < np.inf) & here
            blocks.append(matrix[kept])
            bounds.append(bound[kept])
            ranges += [(least, None) if here else (0, 0) for least in lower]
    quotas, rows = counted.shape[:2]
    sizes = np.abs(counted).max(axis=1) @ amounts[:goods]
    sold = sparse.kron(np.ones((1, rows)), sparse.eye(goods))
    matrix = sparse.bmat(
        [[counted.reshape(quotas, -1), -np.diag(sizes)], [sold, None], [sparse.block_diag(blocks), None]]
    )
    found = optimize.linprog(
        np.r_[np.zeros(rows * goods), np.ones(quotas)],
        matrix,
        np.concatenate([amounts[goods:], amounts[:goods], *bounds]),
        bounds=[*ranges, *[(0, None)] * quotas],
    )
    if not found.success or found.fun <= _CLEAR_BREACH:
        return []
    return np.flatnonzero(-found.ineqlin.marginals[:quotas] * sizes > _CLEAR_BREACH).tolist()
