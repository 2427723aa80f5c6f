"""Run one route to its end: a certified answer, or an error that has been checked too."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from cmdp_lp.arrays import Vector
from cmdp_lp.certificate.dual import within
from cmdp_lp.certificate.failures import pays_for_ever, proven_shortfall
from cmdp_lp.diagnosis import infeasible, not_attained, unbounded
from cmdp_lp.errors import CertificateError
from cmdp_lp.extraction.faces import find_barrier
from cmdp_lp.extraction.reading import Certified, Reader
from cmdp_lp.lagrangian.newton import newton_optimum, suits
from cmdp_lp.lagrangian.search import at_vertex, solve_lagrangian
from cmdp_lp.lp.route import solve_lp
from cmdp_lp.lp.rows import graph_program
from cmdp_lp.program.findings import Barrier, Conflict, Finding, Optimum, Ray
from cmdp_lp.program.program import Program
from cmdp_lp.program.watch import Watch

Route: TypeAlias = Callable[[Program, tuple[Barrier, ...], Watch], Iterable[Finding]]
"""Yields findings for the program less what the barriers rule out, until one is accepted."""


class Result(NamedTuple):
    """A certified answer, and the optimum as the route itself computed it.

    A route that ran as a witness for the other one has no certified answer.
    """

    certified: Certified | None
    claimed: Optimum


class UncertifiedOptimum(CertificateError):
    """A route ``claimed`` an optimum, but no policy read from it passes the certificate."""

    claimed: Optimum

    def details(self) -> dict[str, Any]:
        return {}


def lp_route(whole: Program, barriers: tuple[Barrier, ...], watch: Watch) -> Iterator[Finding]:
    """The LP route, on the transitions of the state graph."""
    return solve_lp(within(graph_program(whole.model), barriers), watch)


def lagrangian_route(
    whole: Program, barriers: tuple[Barrier, ...], watch: Watch, hints: Sequence[Vector] = ()
) -> Iterator[Finding]:
    """The Lagrangian route. The quickest way comes first, and the most accurate last."""
    program = within(whole, barriers)
    if not hints and suits(program):
        found = newton_optimum(program, watch)
        if isinstance(found, Optimum):
            yield at_vertex(program, found, watch)
        else:
            hints = found
    yield solve_lagrangian(program, watch, hints)
    if program.tactic.turn_to_factoring():
        yield solve_lagrangian(program, watch)


def run(
    whole: Program,
    route: Route,
    watch: Watch,
    barriers: tuple[Barrier, ...] = (),
    *,
    as_witness: bool = False,
) -> Result:
    """Return the route's first finding that can be certified, or raise what it proves."""
    program = within(whole, barriers)
    failure = CertificateError("HiGHS could not solve the LP. Try the method 'lagrangian'.")
    for finding in route(whole, barriers, watch):
        try:
            if isinstance(finding, Conflict):
                _refuse(program, finding, watch, is_barred=bool(barriers))
            if isinstance(finding, Optimum):
                reader = Reader(whole, barriers, program, finding, watch)
                if reader.is_attained():
                    return Result(None if as_witness else reader.read(), finding)
            # The finding leans on a loop, which the limits may forbid any policy to enter.
            barrier = find_barrier(program) if len(program.bounds) else None
            if barrier and not np.array_equal(within(program, [barrier]).live, program.live):
                return run(
                    whole, route, watch.silent(), (*barriers, barrier), as_witness=as_witness
                )
            if isinstance(finding, Ray) and pays_for_ever(program, finding.flow):
                raise unbounded(program, finding.flow)
            if isinstance(finding, Optimum):
                raise not_attained(program, finding)
            raise CertificateError("The optimum seems unbounded, but no loop proves it.")
        except CertificateError as error:
            if not isinstance(failure, UncertifiedOptimum):
                failure = error
                if isinstance(finding, Optimum):
                    failure = UncertifiedOptimum(str(error))
                    failure.claimed = finding
    raise failure


def _refuse(program: Program, conflict: Conflict, watch: Watch, *, is_barred: bool) -> None:
    """Raise the error for a conflict, narrowed down to limits that are all needed for it."""
    weights = conflict.weights
    if not proven_shortfall(program, weights):
        raise CertificateError("The limits seem to conflict, but no weights prove it.")
    for limit in np.flatnonzero(weights)[::-1]:
        others = np.setdiff1d(np.flatnonzero(weights), limit)
        if not weights[limit] or not 0 < len(others) <= 8:
            continue
        form = program.form[:, np.append(0, 1 + others)] * np.append(0, np.ones(len(others)))
        fewer = replace(
            program, form=form, bounds=program.bounds[others], equal=program.equal[others]
        )
        finding = solve_lagrangian(fewer, watch.silent())
        if isinstance(finding, Conflict):
            narrower = np.zeros(len(weights))
            narrower[others] = finding.weights
            weights = narrower if proven_shortfall(program, narrower) else weights
    weights = weights / np.abs(weights).max()
    shortfall = proven_shortfall(program, weights)
    raise infeasible(program, replace(conflict, weights=weights), shortfall, is_barred=is_barred)
