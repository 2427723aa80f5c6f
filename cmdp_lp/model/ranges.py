"""Checks on the range of a value that a user gave. Every message begins with its place."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cmdp_lp.errors import InputError
from cmdp_lp.model.numbers import to_float, to_fraction


def to_amount(value: object, place: str, *, most: float = math.inf) -> float:
    """Return a number from 0 to ``most``."""
    number = to_float(value, place)
    if not 0 <= number <= most:
        allowed = "at least 0" if most == math.inf else f"between 0 and {most:g}"
        cause = ", which is negative" if number < 0 else ""
        raise InputError(f"{place} is {value}{cause}. It must be {allowed}.")
    return number


def to_whole(value: object, place: str, *, least: int) -> int:
    """Return a whole number from ``least`` up, however it is written."""
    if to_float(value, place) < least or to_fraction(value).denominator != 1:
        raise InputError(f"{place} must be a whole number from {least} up, not {value}.")
    return int(to_fraction(value))


def is_list(value: object) -> bool:
    """Say whether a value is a list, a tuple, a range or an array."""
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


def to_tuple(value: Any, place: str, items: str) -> tuple[Any, ...]:
    """Return a list that is not empty as a tuple. ``items`` says what it should hold."""
    if not is_list(value) or len(value) == 0:
        raise InputError(f"{place} must be a list of {items}, not {value!r}.")
    return tuple(value.tolist() if isinstance(value, np.ndarray) else value)
