"""``solve``: run the routes, compare them, and return a certified solution."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from numbers import Real
from typing import Literal, TypeAlias, get_args

import numpy as np

from cmdp_lp.errors import CertificateError, CMDPError, InfeasibleError, InputError, UnboundedError
from cmdp_lp.lagrangian.subgradient import subgradient_trace
from cmdp_lp.model.cmdp import CMDP, require_model
from cmdp_lp.program.building import standard_form
from cmdp_lp.program.program import Program
from cmdp_lp.program.watch import Progress, Watch
from cmdp_lp.routes import Result, Route, UncertifiedOptimum, lagrangian_route, lp_route, run
from cmdp_lp.solution import CrossCheck, Solution

Method = Literal["auto", "lp", "lagrangian", "subgradient"]
_Outcome: TypeAlias = Result | CMDPError

BOTH_ROUTES_STATES = 2_000
BOTH_ROUTES_TRANSITIONS = 100_000
"""``auto`` runs both routes up to this many states and transitions, with steps counted apart."""

_AGREEMENT = 100
"""The routes' own values may differ by this many times the gap that the certificate allows.

HiGHS's objective carries its feasibility tolerance; the value that is returned does not.
"""


def solve(
    model: CMDP,
    *,
    method: Method = "auto",
    exact: bool = False,
    time_limit: float | None = None,
    progress: Progress | None = None,
) -> Solution:
    """Return a certified optimal policy with its value and prices, or raise a ``CMDPError``.

    ``method`` "auto" runs both routes and compares them, or on a large model the Lagrangian route
    alone. "subgradient" is the Lagrangian route after 200 subgradient steps, kept as ``trace``.
    ``exact`` also proves the answer in rational arithmetic. ``time_limit`` is in seconds.
    ``progress(stage, lower, upper)`` is called as the bounds on the optimum narrow.
    """
    require_model(model, "solve")
    if method not in get_args(Method):
        raise InputError(f"method must be one of {', '.join(get_args(Method))}, not {method!r}.")
    if time_limit is not None and not (isinstance(time_limit, Real) and float(time_limit) > 0):
        raise InputError(f"the time limit must be a positive number of seconds, not {time_limit}.")
    watch = Watch(1 if model.maximizes else -1, time_limit, progress)
    if exact:
        from cmdp_lp.exact import solve_exactly

        return solve_exactly(model, partial(_solve, model, method, watch), watch)
    return _solve(model, method, watch)


def _solve(model: CMDP, method: Method, watch: Watch) -> Solution:
    # Overflow on absurd input ends in NaN or infinity, which the certificate refuses.
    with np.errstate(all="ignore"):
        return solve_program(standard_form(model), method, watch)


def solve_program(program: Program, method: Method, watch: Watch) -> Solution:
    """Solve a model that is already in standard form."""
    if method == "lp":
        return _solution(program, run(program, lp_route, watch), "lp")
    if method == "subgradient":
        trace = subgradient_trace(program, watch)
        hints = [np.array(list(step.prices.values())) for step in trace[-4:]]
        result = run(program, partial(lagrangian_route, hints=hints), watch)
        return replace(_solution(program, result, "subgradient"), trace=trace)
    if method == "auto" and _is_small(program):
        return _both_routes(program, watch)
    solution = _solution(program, run(program, lagrangian_route, watch), "lagrangian")
    if method == "auto":
        note = (
            f"Only the Lagrangian route ran: both run up to {BOTH_ROUTES_STATES:,} states and "
            f"{BOTH_ROUTES_TRANSITIONS:,} transitions. The certificate is the same."
        )
        return replace(solution, notes=(*solution.notes, note))
    return solution


def _is_small(program: Program) -> bool:
    transitions = program.source.transition.nnz
    return program.size <= BOTH_ROUTES_STATES and transitions <= BOTH_ROUTES_TRANSITIONS


def _attempt(program: Program, route: Route, watch: Watch, *, as_witness: bool = False) -> _Outcome:
    try:
        return run(program, route, watch, as_witness=as_witness)
    except (CertificateError, InfeasibleError, UnboundedError) as error:
        return error


def _both_routes(program: Program, watch: Watch) -> Solution:
    """Run both routes, neither seeded with the other's answer. Any disagreement is an error.

    The LP's answer is returned, unless the Lagrangian route's alone can be certified or has a
    stationary policy.
    """
    lagrangian = _attempt(program, lagrangian_route, watch, as_witness=True)
    # Other settings of HiGHS take long, and are tried only if the first leads to no answer.
    lp = _attempt(program, lambda *given: islice(lp_route(*given), 1), watch)
    if isinstance(lagrangian, Result) and (isinstance(lp, UncertifiedOptimum) or _is_mixed(lp)):
        with suppress(CertificateError):
            result = run(program, _from(lagrangian), watch)
            if not _is_mixed(result):
                return _cross_checked(_solution(program, result, "lagrangian"), result, "lp", lp)
    if isinstance(lp, CertificateError):
        lp = _attempt(program, lp_route, watch)
    if isinstance(lp, Result):
        return _cross_checked(_solution(program, lp, "lp"), lp, "lagrangian", lagrangian)
    if isinstance(lp, CertificateError) and isinstance(lagrangian, Result):
        result = run(program, _from(lagrangian), watch)
        return _cross_checked(_solution(program, result, "lagrangian"), result, "lp", lp)
    if isinstance(lp, CertificateError) and isinstance(lagrangian, CMDPError):
        if not isinstance(lp, UncertifiedOptimum) or isinstance(lagrangian, CertificateError):
            raise lagrangian
    elif isinstance(lagrangian, CertificateError) or type(lagrangian) is type(lp):
        raise lp
    raise _disagreement(program, {"lp": lp, "lagrangian": lagrangian})


def _from(witness: Result) -> Route:
    """Return the Lagrangian route, beginning with what it found as a witness."""
    return lambda *given: chain([witness.claimed], lagrangian_route(*given))


def _is_mixed(outcome: _Outcome) -> bool:
    certified = outcome.certified if isinstance(outcome, Result) else None
    return certified is not None and len(certified.answer.rules) > 1


def _cross_checked(solution: Solution, own: Result, other: str, witness: _Outcome) -> Solution:
    """Compare the values that the routes computed themselves, before any policy was read."""
    program = solution.program
    if isinstance(witness, Result | UncertifiedOptimum):
        allowed = _AGREEMENT * solution.certificate.checks[-1].tolerance
        if not program.average:
            # The LP's rows sum rounded probabilities, and so gain or lose flow at every visit.
            largest = np.abs(solution.answer.values[program.live]).max(initial=0)
            allowed += np.finfo(float).eps * solution.evaluation.flow.amount.sum() * largest
        if abs(own.claimed.reward - witness.claimed.reward) <= allowed:
            prices = dict(zip(solution.prices, witness.claimed.prices.tolist(), strict=True))
            value = program.sign * witness.claimed.reward + 0.0
            return replace(solution, cross_check=CrossCheck(other, value, prices))
    elif isinstance(witness, CertificateError):
        note = f"There is no cross-check: the method {other!r} gave up. {witness}"
        return replace(solution, notes=(*solution.notes, note))
    raise _disagreement(program, {solution.method: own, other: witness})


def _disagreement(program: Program, outcomes: dict[str, _Outcome]) -> CertificateError:
    claims = (
        f"{name!r} finds {program.sign * outcome.claimed.reward:.12g}"
        if isinstance(outcome, Result | UncertifiedOptimum)
        else f"{name!r} finds the model {outcome.status.replace('_', ' ')}"
        for name, outcome in outcomes.items()
    )
    return CertificateError(
        f"The routes disagree: {', and '.join(claims)}. Run each method alone to see which can "
        "certify its answer. Very rare transitions, or a limit at the very edge of what can be "
        "met, may cause this."
    )


def _solution(program: Program, result: Result, method: str) -> Solution:
    assert result.certified is not None
    answer, certificate, evaluation = result.certified
    notes = list(program.model.notes)
    if len(answer.rules) > 1:
        notes.append(
            "No stationary policy was found that earns this value: the process divides between "
            "regions that it never, or all but never, crosses between. Toss one coin at the "
            "start; see the mixture."
        )
    if answer.barriers:
        notes.append(
            "The limits leave no room to enter some loops. The prices and the bound are those of "
            "the model without them; any room at all would raise the value by a jump."
        )
    return Solution(program, answer, evaluation, certificate, method, notes=tuple(notes))
