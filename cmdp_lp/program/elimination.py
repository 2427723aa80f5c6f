"""Gaussian elimination on I - P that never subtracts (Grassmann, Taksar and Heyman).

A chain that takes 1e20 steps to cross between two regions has a pivot near 1e-20, which ordinary
elimination computes as a difference of numbers near 1. Here each pivot is the sum of the chances of
leaving instead, so every entry keeps its relative accuracy. No library offers this factorization.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import csgraph

from cmdp_lp.arrays import Sparse, Vector

MOST_STATES = 3000


class CarefulFactors:
    """Dense factors of I - P, with the ``solve`` method of SciPy's sparse ones."""

    def __init__(self, transition: Sparse, ending: Vector) -> None:
        self._order = order = csgraph.reverse_cuthill_mckee(transition)
        chances, ending = transition[order][:, order].toarray(), ending[order]
        pivots = np.empty(len(order))
        for state in range(len(order)):
            into = state + 1 + np.flatnonzero(chances[state + 1 :, state])
            onward = state + 1 + np.flatnonzero(chances[state, state + 1 :])
            pivots[state] = ending[state] + chances[state, onward].sum()
            chances[into, state] /= pivots[state]
            chances[np.ix_(into, onward)] += np.outer(chances[into, state], chances[state, onward])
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
