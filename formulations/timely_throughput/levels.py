"""The resource levels, numbered upwards from level 0, which means "do not transmit"."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np

from cmdp_lp import InputError
from cmdp_lp.extend import Indices, Number, Vector, to_amount, to_fraction
from formulations.timely_throughput import checks

ROUNDING = 1e-12
"""Two numbers whose relative difference is below this differ by floating-point error only."""

_MOST_LEVELS = 10**12


@dataclass(frozen=True, kw_only=True)
class LevelRange:
    """The levels 0, ``step``, 2 ``step``, ... up to ``stop``; with no step, all of 0 to stop."""

    stop: Number
    step: Number | None = None

    def __post_init__(self) -> None:
        stop = checks.positive(self.stop, "stop")
        if self.step is None:
            return
        step = checks.positive(self.step, "step")
        if step > stop * (1 + ROUNDING):
            raise InputError(f"step is {self.step}, above the stop {self.stop}. Make it smaller.")
        if stop / step > _MOST_LEVELS:
            raise InputError(
                f"step is {self.step}, which makes more than {_MOST_LEVELS:.0e} levels. "
                "Leave it out for a continuous range."
            )


class Grid:
    """Evenly spaced levels, computed on demand. A ``continuous`` range ends exactly at its stop."""

    def __init__(self, step: Fraction, top: Fraction, *, continuous: bool = False) -> None:
        self.continuous = continuous
        self.count = math.ceil(top / step) + 1
        self.top = float(top)
        self._step, self._top = step, top
        # Dividing whole numbers rounds once, so that 6334 / 10000 is the double nearest 0.6334.
        small = max(step.numerator, step.denominator) < 2**53
        self._ratio = (
            (float(step.numerator), float(step.denominator)) if small else (float(step), 1)
        )

    def at(self, action: Indices) -> Vector:
        """Return the levels with these numbers."""
        return np.minimum(action * self._ratio[0] / self._ratio[1], self.top)

    def below(self, level: Vector) -> Indices:
        """Return the number of the last level at or below each of ``level``, up to rounding."""
        steps = np.clip(level, 0, self.top) / float(self._step)
        return np.minimum(steps.astype(np.int64), self.count - 1)

    def exact(self, action: int) -> Fraction:
        """Return one level as a fraction."""
        return min(action * self._step, self._top)


class LevelList:
    """Levels given one by one. Level 0 is put in front if it is missing."""

    continuous = False

    def __init__(self, given: Sequence[Number]) -> None:
        values = checks.numbers(given, "levels, entry")
        to_amount(given[0], "levels, entry 1")
        for n in np.flatnonzero(np.diff(values) <= 0)[:1]:
            raise InputError(
                f"levels must increase, but {given[n + 1]} follows {given[n]}. "
                "List each level once, from the lowest up."
            )
        self.adds_zero = bool(values[0] > 0)
        self._given = (0, *given) if self.adds_zero else given
        self._values = np.concatenate(([0.0], values[values > 0]))
        self.count = len(self._values)
        self.top = float(self._values[-1])
        if self.count == 1:
            raise InputError("levels holds only 0, so nothing can be sent. Add a level above 0.")

    def at(self, action: Indices) -> Vector:
        """Return the levels with these numbers."""
        return self._values[action]

    def below(self, level: Vector) -> Indices:
        """Return the number of the last level at or below each of ``level``."""
        return np.maximum(np.searchsorted(self._values, level, side="right") - 1, 0)

    def exact(self, action: int) -> Fraction:
        """Return one level as typed."""
        return to_fraction(self._given[action])


Levels: TypeAlias = Grid | LevelList


def number_levels(given: LevelRange | Sequence[Number], bend: float) -> tuple[Levels, list[str]]:
    """Number the levels, and return notes on how they were read.

    A continuous range is numbered in steps of a power of ten, at most a millionth of ``bend``,
    the shortest stretch over which a success curve bends. Rounding the best level to that grid
    loses about 10^-13 of a packet's weight, which the certificate counts in its gap.
    """
    if not isinstance(given, LevelRange):
        return LevelList(given), []
    stop = _as_written(given.stop)
    if given.step is None:
        step = Fraction(10) ** (math.floor(math.log10(min(bend, float(stop)))) - 6)
        if stop / step > _MOST_LEVELS:
            raise InputError(
                f"levels.stop is {given.stop}, but a success curve is flat from about "
                f"{20 * bend:.3g} on, too small a part of a continuous range to search. "
                "Lower levels.stop, or list the levels."
            )
        return Grid(step, stop, continuous=True), []
    step = _as_written(given.step)
    steps = round(stop / step)
    if abs(steps * step - stop) <= ROUNDING * stop:
        return Grid(stop / steps, stop), []
    grid = Grid(step, stop // step * step)
    return grid, [f"levels.stop is not a multiple of levels.step, so the top level is {grid.top}."]


def _as_written(number: Any) -> Fraction:
    """Read the float 0.0001 as one ten-thousandth, so that its multiples are round numbers."""
    return to_fraction(str(number) if isinstance(number, float | np.floating) else number)


def nearest_level(levels: Levels, level: float) -> int | None:
    """Return the number of the level that equals ``level`` up to rounding, if there is one."""
    low = int(levels.below(np.array(level)))
    around = np.array([low, min(low + 1, levels.count - 1)])
    distance = np.abs(levels.at(around) - level)
    inside = levels.continuous and 0 <= level <= levels.top
    return int(around[distance.argmin()]) if inside or distance.min() <= ROUNDING * level else None
