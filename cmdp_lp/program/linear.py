"""Solve (I - P) v = r and (I - P)ᵀ x = μ for a chain P that surely ends.

Elimination without pivoting is stable for such a matrix and keeps even occupations of 1e-100
accurate, so it is used wherever it stays sparse. Elsewhere a Krylov method is far cheaper.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from cmdp_lp.arrays import Indices, Sparse, Vector, add_up, entry_rows
from cmdp_lp.errors import CertificateError
from cmdp_lp.program.elimination import MOST_STATES, CarefulFactors

ITERATIVE_ACCURACY = 1e-14
"""The largest residual of an iterative solve, relative to the largest entry of the solution."""

_LOSS = 1e-11
_FEW_LAYERS = 40
_SMALL = 500
_NARROW = 40
_WIDEST_FACTORED = 3000
_STEPS_BEFORE_FACTORING = 400
_MOST_STEPS = 20_000


class Tactic:
    """Chooses between factoring and iterating for all the policies of one program."""

    def __init__(self, successors: Sparse, layers: Indices | None) -> None:
        self._successors = successors
        self.layers = layers
        size = successors.shape[0]
        self.factors = layers is not None or size <= _SMALL or self.width <= _NARROW

    @cached_property
    def width(self) -> int:
        """The bandwidth after reordering, hubs aside. Factoring costs about its cube or more."""
        pattern = sparse.csr_array(self._successors + self._successors.T)
        degree = np.diff(pattern.indptr)
        ordinary = np.flatnonzero(degree <= 10 * np.sqrt(len(degree)))
        if len(ordinary) < len(degree):
            pattern = pattern[ordinary][:, ordinary]
        if pattern.nnz == 0:
            return len(degree) - len(ordinary)
        place = np.argsort(csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True))
        band = np.abs(place[entry_rows(pattern)] - place[pattern.indices]).max()
        return int(band) + len(degree) - len(ordinary)

    @property
    def accuracy(self) -> float:
        """The error of a solve relative to its largest entry, beyond each entry's own rounding."""
        return 0.0 if self.factors else ITERATIVE_ACCURACY

    def turn_to_factoring(self) -> bool:
        """Factor from now on if that is affordable, and say whether anything changed."""
        changed = not self.factors and self.width <= _WIDEST_FACTORED
        self.factors |= changed
        return changed


class LinearSystem:
    """The equations of one chain. ``ending`` is the rest of each row's probability."""

    def __init__(self, transition: Sparse, ending: Vector, tactic: Tactic) -> None:
        self._transition = transition
        self._ending = ending
        self._tactic = tactic

    def solve(
        self,
        right: Vector,
        *,
        transposed: bool = False,
        guess: Vector | None = None,
        accuracy: float = ITERATIVE_ACCURACY,
    ) -> Vector:
        """Solve the system. Only an iterative solve heeds ``guess`` and ``accuracy``."""
        step, tactic = self._transition.T if transposed else self._transition, self._tactic
        if tactic.layers is not None and tactic.layers.max() <= _FEW_LAYERS:
            solution = right.copy()
            for _ in range(tactic.layers.max()):
                solution = right + step @ solution
            return solution
        if not tactic.factors:
            solution = np.zeros(len(right)) if guess is None else guess.copy()
            if _iterate(step, right, solution, accuracy, _STEPS_BEFORE_FACTORING):
                return solution
            can_factor = tactic.turn_to_factoring()
            if not can_factor and _iterate(step, right, solution, accuracy, _MOST_STEPS):
                return solution
        return self._factors.solve(right, "T" if transposed else "N")

    @cached_property
    def _factors(self) -> Any:
        chain = self._transition
        row = entry_rows(chain)
        away = row != chain.indices
        # The chance of leaving is summed, because 1 - P(s|s) would cancel when it is small.
        leaving = self._ending + add_up(row[away], chain.data[away], len(self._ending))
        states = np.arange(len(leaving))
        entries = np.concatenate([leaving, -chain.data[away]])
        places = np.concatenate([states, row[away]]), np.concatenate([states, chain.indices[away]])
        matrix = sparse.csc_array((entries, places), shape=chain.shape)
        try:
            factors = linalg.splu(matrix, diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        except RuntimeError:
            factors = None
        # Every state ends with probability 1, which shows how much the factors have lost.
        if factors is not None and (
            len(states) > MOST_STATES
            or self._ending.min() > 1e-10
            or np.abs(factors.solve(self._ending) - 1).max() <= _LOSS
        ):
            return factors
        careful = CarefulFactors(chain, self._ending) if len(states) <= MOST_STATES else None
        if careful is None or careful.is_singular:
            raise CertificateError(
                "A policy takes so long to leave some set of states that its equations are "
                "singular in floating point. A discount would bound that time."
            )
        return careful


def _iterate(step: Any, right: Vector, solution: Vector, accuracy: float, steps: int) -> bool:
    """Improve ``solution`` in place by restarted BiCGSTAB, and say whether it converged."""
    size = len(right)
    operator = linalg.LinearOperator((size, size), lambda x: x - step @ x, dtype=np.float64)
    taken = 0

    def count(_: Vector) -> None:
        nonlocal taken
        taken += 1

    while True:
        residual = right - operator @ solution
        worst = np.abs(residual).max()
        wanted = accuracy * max(np.abs(solution).max(), np.abs(right).max())
        if worst <= wanted or taken >= steps:
            return bool(worst <= wanted)
        # A residual that sits on a few states breaks BiCGSTAB down; a dense start avoids that.
        nudge = 0.01 * np.cos(np.arange(size) * (taken + 1.0)) / np.sqrt(size)
        gain = max(0.2 * wanted / worst, 1e-12)
        change, _ = linalg.bicgstab(
            operator, residual / worst, nudge, rtol=gain, maxiter=steps - taken, callback=count
        )
        taken += 1
        if np.isfinite(change).all():
            solution += worst * change
