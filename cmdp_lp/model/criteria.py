"""How the quantities earned step by step are added up."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import TypeAlias

from cmdp_lp.errors import InputError
from cmdp_lp.model.numbers import Number, to_float


@dataclass(frozen=True)
class Total:
    """The expected sum until a terminal state, over policies that reach one with probability 1."""

    def __str__(self) -> str:
        return "total until the end"


@dataclass(frozen=True)
class Discounted:
    """The expected sum of γ^t times the amount at step t = 0, 1, ..., not scaled by 1 - γ."""

    discount: Number

    def __post_init__(self) -> None:
        if not 0 <= self.factor < 1:
            raise InputError(
                f"discount must be at least 0 and below 1, not {self.discount}. "
                "For no discounting, use the total or the average criterion."
            )
        if str(self.discount).strip().endswith("%") and 0 < self.factor < 0.5:
            raise InputError(
                f"discount is the share kept at each step, but {self.discount} looks like a rate "
                f"of interest. For that rate write {1 / (1 + self.factor):.10g}, which is "
                f"1 / (1 + rate). To keep so little, write {self.factor:g}."
            )

    @property
    def factor(self) -> float:
        """The discount γ as a double."""
        return to_float(self.discount, "discount")

    def __str__(self) -> str:
        return f"discounted by {self.discount}"


@dataclass(frozen=True)
class FiniteHorizon:
    """The expected sum over steps 0 to ``horizon`` - 1.

    ``final`` holds the terminal rewards as ``{quantity: {state: amount}}``. They are earned for
    the state at the horizon, or for the terminal state in which the process ended before it.
    """

    horizon: int
    final: Mapping[str, Mapping[Hashable, Number]] = field(default_factory=dict, kw_only=True)

    def __post_init__(self) -> None:
        whole = isinstance(self.horizon, Integral) and not isinstance(self.horizon, bool)
        if not whole or self.horizon < 1:
            raise InputError(f"horizon must be a whole number from 1 up, not {self.horizon}.")
        if not isinstance(self.final, Mapping) or not all(
            isinstance(amounts, Mapping) for amounts in self.final.values()
        ):
            raise InputError("final must have the form {quantity: {state: amount}}.")

    def __str__(self) -> str:
        return f"over {self.horizon} steps"


@dataclass(frozen=True)
class Average:
    """The long-run expected amount per step from the start. A terminal state earns 0 for ever."""

    def __str__(self) -> str:
        return "average per step"


Criterion: TypeAlias = Total | Discounted | FiniteHorizon | Average
