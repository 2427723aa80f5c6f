"""The public interface for writing a formulation. See docs/architecture.md."""

from cmdp_lp.arrays import Indices, Matrix, Sparse, Vector
from cmdp_lp.errors import suggestion
from cmdp_lp.files.fields import Fields
from cmdp_lp.files.formulation import Formulation
from cmdp_lp.model.actions import ActionFamily, Best, ExactPair, Moves
from cmdp_lp.model.hooks import BellmanSolution, ResultTable, Simulator
from cmdp_lp.model.numbers import (
    Number,
    is_rounded_one,
    to_float,
    to_floats,
    to_fraction,
    wrong_sum,
)
from cmdp_lp.model.question import Start

__all__ = [
    "ActionFamily",
    "BellmanSolution",
    "Best",
    "ExactPair",
    "Fields",
    "Formulation",
    "Indices",
    "Matrix",
    "Moves",
    "Number",
    "ResultTable",
    "Simulator",
    "Sparse",
    "Start",
    "Vector",
    "is_rounded_one",
    "suggestion",
    "to_float",
    "to_floats",
    "to_fraction",
    "wrong_sum",
]
