"""A solution as a notebook shows it."""

from __future__ import annotations

from typing import TYPE_CHECKING

from cmdp_lp.display import block, element, table
from cmdp_lp.reports.text import solution_tables

if TYPE_CHECKING:
    from cmdp_lp.solution import Solution

_MOST_ROWS = 20


def solution_html(solution: Solution) -> str:
    """Return the answer, its limits and its policy as HTML, with users' labels escaped."""
    parts = []
    for shown in solution_tables(solution, most_rows=_MOST_ROWS):
        parts += [element("h4", shown.title), table(shown.columns, shown.rows)]
        parts += [element("p", shown.caption)] if shown.caption else []
    return block(*parts, *(element("p", note) for note in solution.notes))
