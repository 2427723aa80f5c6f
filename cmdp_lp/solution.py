"""A certified solution, under the user's labels."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cmdp_lp.arrays import Indices, Vector, offsets
from cmdp_lp.certificate.checks import Certificate
from cmdp_lp.certificate.primal import Evaluation
from cmdp_lp.extraction.mixture import split
from cmdp_lp.model.cmdp import CMDP
from cmdp_lp.policies.policy import Policy, StateMap
from cmdp_lp.program.findings import Answer
from cmdp_lp.program.pairs import Flow
from cmdp_lp.program.program import Program

if TYPE_CHECKING:
    from cmdp_lp.exact import Exact
    from cmdp_lp.lagrangian.subgradient import Iterate


class CrossCheck(NamedTuple):
    """The value and prices that the other route found on its own."""

    method: str
    value: float
    prices: dict[str, float]


class Component(NamedTuple):
    """A deterministic policy, and the chance that the coin tossed at the start picks it."""

    weight: float
    policy: Policy


class Tie(NamedTuple):
    """A state that randomizes, and why: at the optimal prices its actions score the same.

    ``actions`` gives their probabilities. ``scores`` gives each one's priced objective plus the
    expected value of the next state.
    """

    state: Hashable
    actions: dict[Hashable, float]
    scores: dict[Hashable, float]


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """An optimal policy, with the certificate that it earns ``value`` within the limits.

    ``method`` names the route that found it. ``program``, ``answer`` and ``evaluation`` are the
    arrays behind the labelled properties, and are not part of the public interface.
    """

    program: Program
    answer: Answer
    evaluation: Evaluation
    certificate: Certificate
    method: str
    cross_check: CrossCheck | None = None
    notes: tuple[str, ...] = ()
    trace: tuple[Iterate, ...] = ()
    exact: Exact | None = None

    @property
    def model(self) -> CMDP:
        """The model that was solved."""
        return self.program.model

    @property
    def value(self) -> float:
        """The objective that the policy earns."""
        return self.certificate.value

    @property
    def totals(self) -> dict[str, float]:
        """The expected amount of every quantity under the policy."""
        return dict(zip(self.model.quantities, self.evaluation.amounts.tolist(), strict=True))

    @property
    def used(self) -> dict[str, float]:
        """The policy's use of each limit."""
        totals = self.totals
        return {limit.name: totals[limit.quantity] for limit in self.model.limits}

    @property
    def prices(self) -> dict[str, float]:
        """The improvement in the objective per unit that each limit is loosened, or raised."""
        names = [limit.name for limit in self.model.limits]
        return dict(zip(names, (self.answer.prices + 0.0).tolist(), strict=True))

    def price_interval(self, limit: str) -> tuple[float, float]:
        """Return the least and the greatest optimal price of a limit. An end may be infinite."""
        from cmdp_lp.sensitivity import price_interval

        return price_interval(self, limit)

    @cached_property
    def policy(self) -> Policy | None:
        """The stationary randomized policy, or None where only ``mixture`` earns the value."""
        rules = self.answer.rules
        return Policy(self.program, rules[0][1]) if len(rules) == 1 else None

    @cached_property
    def mixture(self) -> tuple[Component, ...] | None:
        """The same value from one coin between at most m + 1 deterministic policies, for m limits.

        None where that cannot be done: under ``Total``, a loop may be left only at random.
        """
        rules, found = self.answer.rules, self.evaluation
        first = rules[0][1]
        if not first.is_deterministic:
            otherwise = first.action[first.likeliest()]
            rules = tuple(split(self.program, found.flow, found.passage, otherwise) or ())
        return tuple(Component(w, Policy(self.program, rule)) for w, rule in rules) or None

    @cached_property
    def occupation(self) -> Mapping[Hashable, dict[Hashable, float]]:
        """Each state's ``{action: x(s,a)}``: expected discounted visits, or long-run shares."""
        flow = self.evaluation.flow
        runs = offsets(np.bincount(flow.state, minlength=self.program.size))
        return StateMap(self.program, partial(_amounts, self.program, flow, runs))

    @cached_property
    def state_values(self) -> Mapping[Hashable, float]:
        """The best priced objective from each state on; under ``Average``, the bias.

        It is NaN in a state from which no policy ends.
        """
        return self._per_state(np.where(self.program.stuck, np.nan, self.answer.values))

    @cached_property
    def gains(self) -> Mapping[Hashable, float] | None:
        """Under ``Average``, the best priced objective per step from each state."""
        return None if self.answer.gains is None else self._per_state(self.answer.gains)

    def _per_state(self, values: Vector) -> Mapping[Hashable, float]:
        return StateMap(self.program, (self.program.sign * values + 0.0).item)

    @cached_property
    def randomized(self) -> tuple[Tie, ...]:
        """The states in which the stationary policy plays more than one action."""
        if self.policy is None:
            return ()
        program, rule, ties = self.program, self.policy.rule, []
        weights = program.weights(self.answer.prices)
        for state in np.flatnonzero(np.diff(rule.runs) > 1).tolist():
            own = slice(rule.runs[state], rule.runs[state + 1])
            pairs = program.pairs(rule.state[own], rule.action[own])
            scores = program.sign * (
                pairs.amounts @ weights + pairs.transition @ self.answer.values
            )
            actions = self.policy.at(state)
            ties.append(
                Tie(program.label(state), actions, dict(zip(actions, scores.tolist(), strict=True)))
            )
        return tuple(ties)

    def to_dict(self) -> dict[str, Any]:
        """Return the solution as JSON data, as ``cmdp-lp solve --json`` prints it."""
        from cmdp_lp.saved import solution_data

        return solution_data(self)

    def __repr__(self) -> str:
        gap = self.certificate.gap
        return f"<Solution: {self.model.objective} = {self.value:.12g}, gap {gap:.1e}>"

    def __str__(self) -> str:
        from cmdp_lp.reports.text import solution_text

        return solution_text(self)

    def _repr_html_(self) -> str:
        from cmdp_lp.reports.notebook import solution_html

        return solution_html(self)


def _amounts(program: Program, flow: Flow, runs: Indices, state: int) -> dict[Hashable, float]:
    entries = range(runs[state], runs[state + 1])
    return {program.action_label(state, flow.action[i]): float(flow.amount[i]) for i in entries}
