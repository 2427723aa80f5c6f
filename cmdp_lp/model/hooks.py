"""What a formulation hands to the toolkit when it overrides a method of ``CMDP``."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from cmdp_lp.arrays import Indices, Matrix, Vector

Simulator: TypeAlias = Callable[[int, np.random.Generator], Mapping[str, float]]
"""Runs one replication of so many slots, after its own warm-up, and returns means per slot.

The keys are the model's quantities, and any further figures such as "user 1 throughput".
It is sent to other processes, so it should hold plain arrays rather than the model.
"""


class BellmanSolution(NamedTuple):
    """A formulation's own dynamic program, solved for one weighting of the quantities.

    ``action``, ``values`` and ``visits`` have one entry per state that has actions, in order:
    an optimal action, the optimal weighted sum from there on, and the expected number of visits.
    ``totals`` is blocks x quantities: what each of the model's ``blocks`` earns under ``action``.
    """

    action: Indices
    values: Vector
    visits: Vector
    totals: Matrix


@dataclass(frozen=True)
class ResultTable:
    """A small table of plain text about a solution, for the terminal and the report."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
