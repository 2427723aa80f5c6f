"""Models and solutions as a notebook shows them. Models use this, so it imports no solver."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from cmdp_lp.arrays import Mask
from cmdp_lp.display import block, element, table
from cmdp_lp.errors import some
from cmdp_lp.model.labels import label_text
from cmdp_lp.reports.text import aim_text, solution_tables

if TYPE_CHECKING:
    from cmdp_lp.model.cmdp import CMDP
    from cmdp_lp.solution import Solution

_MOST_ROWS = 20


def model_html(model: CMDP) -> str:
    """Return a model's question and its size as HTML, with users' labels escaped."""

    def states(chosen: Mask) -> str:
        names = some(label_text(model.states[int(i)]) for i in np.flatnonzero(chosen))
        return f"{chosen.sum():,}: {names}" if chosen.sum() > 1 else names or "none"

    pairs = model.actions.counts.sum(dtype=float)
    rows = [
        ["limits", some(map(str, model.limits)) or "none"],
        ["quantities", some(model.quantities)],
        ["states", states(np.ones(len(model.states), dtype=bool))],
        ["start", states(model.start.vector > 0)],
        ["terminal", states(model.terminal)],
        ["state-action pairs", f"{pairs:,.0f}" if pairs < 1e13 else "too many to list"],
    ]
    notes = (element("p", note) for note in model.notes)
    return block(element("h4", aim_text(model)), table((), rows), *notes)


def solution_html(solution: Solution) -> str:
    """Return the answer, its limits and its policy as HTML, with users' labels escaped."""
    parts = []
    for shown in solution_tables(solution, most_rows=_MOST_ROWS):
        parts += [element("h4", shown.title), table(shown.columns, shown.rows)]
        parts += [element("p", shown.caption)] if shown.caption else []
    return block(*parts, *(element("p", note) for note in solution.notes))
