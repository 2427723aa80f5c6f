"""The size limit of an exact proof. Fractions grow with the number of states that they span."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csgraph

from cmdp_lp.errors import InputError
from cmdp_lp.exact.arithmetic import flint
from cmdp_lp.exact.linear import sparse_order
from cmdp_lp.model.cmdp import CMDP
from cmdp_lp.model.criteria import FiniteHorizon
from cmdp_lp.program.building import standard_form
from cmdp_lp.program.program import Program

MOST_STATES = 5_000
MOST_SEARCHED_PAIRS = 50_000_000
MOST_LISTED_PAIRS = 200_000
MOST_TRANSITIONS = 1_000_000

MOST_LINKED = {True: (500, 1_500), False: (150, 500)}
"""The most states that all reach each other, with python-flint and without.

The second figure is for a set as thinly linked as a queue or a ring.
"""


def provable_form(model: CMDP) -> Program:
    """Return the model's program, or refuse a model above the limit before any work on it."""
    criterion, counts = model.criterion, model.actions.counts
    steps = int(criterion.horizon) if isinstance(criterion, FiniteHorizon) else 1
    each = ", counting each step apart" if steps > 1 else ""
    _refuse_above(int(np.count_nonzero(counts)) * steps, MOST_STATES, f"states with actions{each}")
    pairs = sum(counts.tolist()) * steps
    _refuse_above(
        pairs, MOST_SEARCHED_PAIRS if steps == 1 else MOST_LISTED_PAIRS, "state-action pairs"
    )
    program = standard_form(model)
    if program.is_listed:
        _refuse_above(pairs, MOST_LISTED_PAIRS, "state-action pairs")
    _refuse_above(program.source.transition.nnz, MOST_TRANSITIONS, f"transitions{each}")
    _refuse_linked(program)
    return program


def _refuse_linked(program: Program) -> None:
    has_flint = flint() is not None
    dense, thin = MOST_LINKED[has_flint]
    hint = "" if has_flint else ' The extra "exact", which installs python-flint, raises it.'
    _, component = csgraph.connected_components(program.successors, connection="strong")
    for number in np.flatnonzero(np.bincount(component) > dense):
        states = np.flatnonzero(component == number)
        links = program.successors[states][:, states].tolil().rows
        is_thin = sparse_order(dict(enumerate(links))) is not None
        _refuse_above(
            len(states), thin if is_thin else dense, "states that all reach each other", hint
        )


def _refuse_above(count: int, most: int, what: str, hint: str = "") -> None:
    if count > most:
        raise InputError(
            f"This model has {count:,} {what}, and the size limit of an exact proof is {most:,}."
            f"{hint}\nMake the model smaller or its levels coarser, or solve it without the exact "
            "proof: the answer is still certified in floating point."
        )
