"""How the optimum depends on one limit: the frontier, a price's interval, the least limit.

In standard form the best reward is a concave, piecewise linear function of a limit's bound, and
every optimal price is the slope of a tangent. Where two tangents meet there is either a breakpoint,
or a new tangent to be found. Every point here is a certified solve.
"""

from __future__ import annotations

import heapq
import math
from contextlib import suppress
from dataclasses import dataclass
from itertools import count, pairwise
from typing import Any, NamedTuple

import numpy as np

from cmdp_lp.errors import (
    CertificateError,
    InfeasibleError,
    InputError,
    UnboundedError,
    some,
    suggestion,
)
from cmdp_lp.model.cmdp import CMDP, require_model
from cmdp_lp.model.numbers import Number, to_float
from cmdp_lp.model.question import SENSES, Limit
from cmdp_lp.routes import UncertifiedOptimum
from cmdp_lp.solution import Solution
from cmdp_lp.solving import solve

_STRAIGHT = 1e-12
"""A stretch that bends by less than this share of the objective is one segment."""

_INSETS = (0.0, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4)


@dataclass(frozen=True, repr=False)
class Frontier:
    """The optimal value against one limit: straight lines between the breakpoints.

    ``bounds``, ``values`` and ``solutions`` have an entry per breakpoint, in order of bound, and
    ``prices`` one per segment. ``error`` is the most by which the lines can fall short, which is
    0 unless ``max_points`` cut the search short, or a breakpoint could not be certified.
    """

    limit: Limit
    bounds: tuple[float, ...]
    values: tuple[float, ...]
    prices: tuple[float, ...]
    solutions: tuple[Solution, ...]
    error: float

    @property
    def is_exact(self) -> bool:
        """Whether every breakpoint was found."""
        return self.error == 0

    def value_at(self, bound: float) -> float:
        """Return the optimal value under a bound within the frontier's range."""
        loosest = self.solutions[-1 if self.limit.sign > 0 else 0]
        is_looser = self.limit.sign * (bound - self.bounds[-1 if self.limit.sign > 0 else 0]) > 0
        if is_looser and self.limit.sense != "==" and _is_free(loosest, self.limit):
            return loosest.value
        slack = 1e-12 * max(map(abs, self.bounds))
        if not self.bounds[0] - slack <= bound <= self.bounds[-1] + slack:
            raise InputError(
                f"{bound} is outside the frontier, which runs from {self.bounds[0]:.10g} to "
                f"{self.bounds[-1]:.10g}."
            )
        return float(np.interp(bound, self.bounds, self.values))

    def __repr__(self) -> str:
        span = f"{self.bounds[0]:.6g} to {self.bounds[-1]:.6g}"
        return f"<Frontier: {self.limit.name} from {span}, {len(self.bounds)} points>"

    def __str__(self) -> str:
        lines = [f"{self.limit.name:>16} {'value':>18} {'price onwards':>18}"]
        for bound, value, price in zip(self.bounds, self.values, (*self.prices, None), strict=True):
            onwards = "" if price is None else f"{price:.10g}"
            lines.append(f"{bound:16.10g} {value:18.10g} {onwards:>18}".rstrip())
        return "\n".join(lines)


class _Point(NamedTuple):
    """A solve in standard form. ``size`` is that of the reward's terms."""

    bound: float
    reward: float
    price: float
    size: float
    solution: Solution


def frontier(
    model: CMDP,
    limit: str | None = None,
    *,
    low: Number | None = None,
    high: Number | None = None,
    max_points: int = 1000,
) -> Frontier:
    """Trace the optimal value against one limit, with the other limits as they are.

    By default it runs from the tightest bound that can be met to where loosening gains nothing.
    ``max_points`` caps the number of solves; those nearest the sharpest bends come first.
    """
    varied = find_limit(model, limit)
    if not isinstance(max_points, int) or max_points < 2:
        raise InputError(f"max_points must be a whole number from 2 up, not {max_points!r}.")
    ends = [
        None if end is None else varied.sign * to_float(end, "the range") for end in (low, high)
    ]
    tight, loose = ends[:: varied.sign]
    if tight is not None and loose is not None and tight > loose:
        raise InputError(f"low is {low}, which is above high, {high}.")
    points, error = _trace(model, varied, *_range(model, varied, tight, loose), max_points)
    points = _corners(points)
    is_open = loose is None and varied.sense != "==" and len(points) > 1
    if is_open and points[-1].reward - points[-2].reward <= _STRAIGHT * points[-1].size:
        points.pop()
    slopes = [(b.reward - a.reward) / (b.bound - a.bound) for a, b in pairwise(points)]
    prices = slopes if varied.sense == "==" else [max(slope, 0.0) for slope in slopes]
    points = points[:: varied.sign]
    return Frontier(
        limit=varied,
        bounds=tuple(varied.sign * point.bound + 0.0 for point in points),
        values=tuple(point.solution.value for point in points),
        prices=tuple(prices[:: varied.sign]),
        solutions=tuple(point.solution for point in points),
        error=error,
    )


def least_limit(model: CMDP, value: Number, *, limit: str | None = None) -> Solution:
    """Solve under the tightest bound on a limit that still reaches ``value``.

    The bound is the solution's ``used[limit]``. A value out of reach raises ``InfeasibleError``.
    """
    varied, target = find_limit(model, limit), to_float(value, "the value to reach")
    if varied.sense == "==":
        raise InputError(f"{varied.name} is an exact limit, so it has no tightest bound.")
    limits = _limits(model, varied, None)
    key, stricter = ("at_least", max) if model.maximizes else ("at_most", min)
    limits[key][model.objective] = stricter(
        target, to_float(limits[key].get(model.objective, target), key)
    )
    aim: dict[str, Any] = {"minimize" if varied.sign > 0 else "maximize": varied.quantity}
    bound = solve(model.replace(**limits, **aim), method="lagrangian").value
    return solve(model.replace(**_limits(model, varied, bound)))


def price_interval(solution: Solution, limit: str) -> tuple[float, float]:
    """Return the slopes of the frontier just after and just before the limit's own bound."""
    model = solution.model
    varied = find_limit(model, limit)
    here = _point(solution, varied, varied.sign * varied.bound)
    scale = max(abs(here.bound), solution.evaluation.sizes[model.quantities.index(varied.quantity)])
    if varied.sense != "==" and here.bound - varied.sign * solution.used[limit] > 1e-9 * scale:
        return 0.0, 0.0
    slopes = []
    for side in (1, -1):
        is_endless = side > 0 and varied.sense != "=="
        room = math.inf if is_endless else side * (_extreme(model, varied, side) - here.bound)
        if room <= 1e-11 * scale:
            slopes.append(-side * math.inf)
        else:
            nearby = here.bound + side * min(room / 2, 0.01 * (scale or min(room, 1.0)))
            slopes.append(_slope_towards(model, varied, here, nearby))
    return min(slopes[0], here.price), max(slopes[1], here.price)


def _is_free(solution: Solution, limit: Limit) -> bool:
    """Whether dropping the limit would gain nothing."""
    return solution.prices[limit.name] == 0 or price_interval(solution, limit.name)[0] <= 0


def _slope_towards(model: CMDP, varied: Limit, here: _Point, bound: float) -> float:
    for _ in range(200):
        there = _solve_at(model, varied, bound)
        step, noise = there.bound - here.bound, 0.1 * _STRAIGHT * max(here.size, there.size)
        if here.reward + here.price * step - there.reward <= noise:
            return here.price
        if there.reward - there.price * step - here.reward <= noise:
            return there.price
        bound = _meeting(*sorted((here, there), key=lambda point: point.bound))[0]
    raise CertificateError(f"The price interval of {varied.name} did not settle.")


def find_limit(model: CMDP, name: str | None) -> Limit:
    """Return the limit with this name, or for None the only one."""
    require_model(model, "Varying a limit")
    limits = {limit.name: limit for limit in model.limits}
    if name is None and len(limits) == 1:
        return model.limits[0]
    if name not in limits:
        known = f"Name one of {some(map(repr, limits))}." if limits else "The model has none."
        wrong = "Which limit (--limit)?" if name is None else f"There is no limit {name!r}."
        raise InputError(f"{wrong}{suggestion(name, limits) if name else ''} {known}")
    return limits[name]


def _limits(model: CMDP, varied: Limit, bound: float | None) -> dict[str, Any]:
    """Return the limits as keywords, with one given a new bound, or for None left out."""
    return {
        key: {
            limit.quantity: bound if limit == varied else limit.given
            for limit in model.limits
            if limit.sense == sense and (limit != varied or bound is not None)
        }
        for key, sense in SENSES.items()
    }


def _point(solution: Solution, varied: Limit, bound: float) -> _Point:
    program = solution.program
    size = float(solution.evaluation.sizes @ np.abs(program.form[:, 0]))
    return _Point(
        bound, program.sign * solution.value, solution.prices[varied.name], size, solution
    )


def _solve_at(model: CMDP, varied: Limit, bound: float) -> _Point:
    changed = model.replace(**_limits(model, varied, varied.sign * bound + 0.0))
    solution = solve(changed, method="lagrangian")
    if solution.answer.barriers:
        raise InputError(
            f"At {varied.name} = {varied.sign * bound:.10g} the limits leave no room to enter a "
            "loop, and the value may jump there. Give a range that leaves that bound out."
        )
    return _point(solution, varied, bound)


def _extreme(model: CMDP, varied: Limit, side: int) -> float:
    """Return the least (-1) or the most (+1) cost that the other limits allow."""
    aim: dict[str, Any] = {"maximize" if side * varied.sign > 0 else "minimize": varied.quantity}
    try:
        free = model.replace(**_limits(model, varied, None), **aim)
        return varied.sign * solve(free, method="lagrangian").value
    except UncertifiedOptimum as error:  # it only says where to solve, and that is certified
        return side * error.claimed.reward
    except UnboundedError as error:
        reached = getattr(error, "value", None)
        return side * math.inf if reached is None else varied.sign * reached


def _range(
    model: CMDP, varied: Limit, tight: float | None, loose: float | None
) -> tuple[float, float]:
    """Return the ends in standard form, cut back to the bounds that can be met."""
    first = max(_extreme(model, varied, -1), -math.inf if tight is None else tight)
    last = math.inf if loose is None else loose
    if varied.sense == "==":
        last = min(last, _extreme(model, varied, 1))
    elif loose is None:
        try:
            free = solve(model.replace(**_limits(model, varied, None)), method="lagrangian")
            last = max(first, varied.sign * free.totals[varied.quantity])
        except UnboundedError:
            pass
    if math.isinf(first) or math.isinf(last):
        end = "low" if math.isinf(first) == (varied.sign > 0) else "high"
        raise InputError(f"The frontier of {varied.name} goes on for ever. Give {end}.")
    if first > last:  # no bound in the range can be met, which solving there reports in full
        first = last = loose if loose is not None and last == loose else first
    return first, last


def _meeting(left: _Point, right: _Point) -> tuple[float, float]:
    """Return where two points' tangents meet, and how far that is above their chord."""
    width = right.bound - left.bound
    chord = (right.reward - left.reward) / width if width > 0 else math.nan
    steeper, flatter = left.price - chord, chord - right.price
    if not (steeper > 0 and flatter > 0):
        return left.bound, 0.0
    along = width * flatter / (steeper + flatter)
    return left.bound + along, along * steeper


def _trace(
    model: CMDP, varied: Limit, first: float, last: float, max_points: int
) -> tuple[list[_Point], float]:
    """Return solves that include every breakpoint, and the error if some were not solved."""
    if last - first <= _STRAIGHT * max(abs(first), abs(last)):
        return [_solve_at(model, varied, first)], 0.0
    points = [_solve_near(model, varied, first, last), _solve_near(model, varied, last, first)]
    unsolved = 0.0
    waiting: list[tuple[float, int, float, _Point, _Point]] = []
    order = count()

    def examine(left: _Point, right: _Point) -> None:
        bound, height = _meeting(left, right)
        if height > _STRAIGHT * max(left.size, right.size) and left.bound < bound < right.bound:
            heapq.heappush(waiting, (-height, next(order), bound, left, right))

    examine(*points)
    while waiting and len(points) < max_points:
        depth, _, bound, left, right = heapq.heappop(waiting)
        try:
            points.append(_solve_at(model, varied, bound))
        except CertificateError:
            unsolved = max(unsolved, -depth)
            continue
        examine(left, points[-1])
        examine(points[-1], right)
    error = max(unsolved, -waiting[0][0] if waiting else 0.0)
    return sorted(points, key=lambda point: point.bound), error


def _solve_near(model: CMDP, varied: Limit, end: float, other: float) -> _Point:
    """Solve at one end of the range, or just inside it if it is too steep there to certify."""
    for share in _INSETS[:-1]:
        with suppress(CertificateError, InfeasibleError):
            return _solve_at(model, varied, end + share * (other - end))
    return _solve_at(model, varied, end + _INSETS[-1] * (other - end))


def _corners(points: list[_Point]) -> list[_Point]:
    """Drop the points that lie on the line between their neighbours."""
    kept: list[_Point] = []
    for point in points:
        while len(kept) > 1:
            left, middle = kept[-2:]
            line = np.interp(middle.bound, (left.bound, point.bound), (left.reward, point.reward))
            if middle.reward - line > _STRAIGHT * max(left.size, point.size):
                break
            kept.pop()
        kept.append(point)
    return kept
