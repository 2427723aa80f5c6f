"""Gaussian elimination on I - P that never subtracts (Grassmann, Taksar and Heyman).

A chain that takes 1e20 steps to cross between two regions has a pivot near 1e-20, which ordinary
elimination computes as a difference of numbers near 1. Here each pivot is the sum of the chances of
leaving instead, so every entry keeps its relative accuracy. No library offers this factorization.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import csgraph

from cmdp_lp.arrays import Indices, Sparse, Vector, entry_rows

MOST_STATES = 3000
_NARROW = 100


class CarefulFactors:
    """Dense factors of I - P, with the ``solve`` method of SciPy's sparse ones."""

    def __init__(self, transition: Sparse, ending: Vector) -> None:
        self._order = order = csgraph.reverse_cuthill_mckee(transition)
        ordered, ending = transition[order][:, order], ending[order]
        chances, pivots = ordered.toarray(), np.empty(len(order))
        for state, end in enumerate(_envelope(ordered).tolist()):
            into: Any = slice(state + 1, end)
            onward, block = into, (into, into)
            if end - state > _NARROW:
                into = state + 1 + np.flatnonzero(chances[into, state])
                onward = state + 1 + np.flatnonzero(chances[state, onward])
                block = into[:, None], onward
            pivots[state] = ending[state] + chances[state, onward].sum()
            chances[into, state] /= pivots[state]
            chances[block] += chances[into, state][:, None] * chances[state, onward]
            ending[into] += chances[into, state] * ending[state]
        self.is_singular = not pivots.min() > 1e-290
        self._factors = np.negative(chances, out=chances)
        np.fill_diagonal(self._factors, pivots)

    def solve(self, right: Vector, trans: str) -> Vector:
        """Solve the system, or with ``trans`` "T" its transpose."""
        partial = right[self._order]
        for lower in (True, False) if trans == "N" else (False, True):
            partial = solve_triangular(
                self._factors, partial, trans, lower, unit_diagonal=lower, check_finite=False
            )
        solution = np.empty(len(right))
        solution[self._order] = partial
        return solution


def _envelope(chances: Sparse) -> Indices:
    """Return, for each state, where the later states end that its elimination can touch."""
    row, column, end = entry_rows(chances), chances.indices, np.arange(chances.shape[0])
    np.maximum.at(end, np.minimum(row, column), np.maximum(row, column))
    return np.maximum.accumulate(end) + 1
