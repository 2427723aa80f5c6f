"""The whole LP as matrices, with every pair listed, for those who want to take it elsewhere.

Sums:      optimize r·x  subject to  F x = μ,                    limits on C x,  x ≥ 0
Averages:  optimize r·x  subject to  F x = 0,  E x + F y = μ,    limits on C x,  x, y ≥ 0

E adds up each state's pairs, F = E - Pᵀ, and y counts the visits on the way to the long run.
States that no policy reaches are left out, or flow could circle there and earn from nothing.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from cmdp_lp.arrays import Indices, Sparse, Vector
from cmdp_lp.errors import InputError
from cmdp_lp.model.cmdp import CMDP
from cmdp_lp.program.building import listed, standard_form
from cmdp_lp.program.pairs import Pairs
from cmdp_lp.program.program import Program

MOST_LISTED = 2_000_000
"""The most pairs that are written out from a family of actions, or from the steps of a horizon."""


class WholeLP(NamedTuple):
    """``balance @ [x, y] = start``. Its rows are ``states``, twice over under an average."""

    program: Program
    pairs: Pairs
    states: Indices
    balance: Sparse
    start: Vector


def refuse_long_listing(model: CMDP, steps: int = 1) -> None:
    """Refuse to spell out far more pairs than the model holds in memory."""
    pairs = sum(model.actions.counts.tolist()) * steps
    if pairs > max(MOST_LISTED, len(model.actions.moves.state)):
        raise InputError(
            f"Written out, this model has more than the limit of {MOST_LISTED:,} state-action "
            "pairs. Use fewer levels (a coarser step) or a shorter horizon."
        )


def whole_lp(model: CMDP) -> WholeLP:
    """Return the rows that every policy's occupation obeys."""
    refuse_long_listing(model, int(getattr(model.criterion, "horizon", 1)))
    program = listed(standard_form(model))
    # With nothing to reach, the LP would have no variables, which no solver reads.
    live = program.live if program.live.any() else ~program.live
    pairs, states = program.table.take(live[program.table.state]), np.flatnonzero(live)
    balance, start = pairs.flow_rows()[states], program.start[states]
    if program.average:
        shares = pairs.by_state(np.ones(len(pairs)))[states]
        balance = sparse.block_array([[balance, None], [shares, balance]], format="csr")
        start = np.concatenate([np.zeros(len(states)), start])
    return WholeLP(program, pairs, states, balance, start)
