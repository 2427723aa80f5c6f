"""Check a saved solution from the problem alone, with no LP solver.

The policy is evaluated afresh, and the dynamic program at the saved prices proposes the values
that the certificate checks against every action. Each saved figure is then compared with its own.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from cmdp_lp.arrays import Mask, Vector
from cmdp_lp.certificate.checks import TOLERANCE, Certificate, Check
from cmdp_lp.certificate.optimality import certify
from cmdp_lp.certificate.primal import Evaluation, evaluate
from cmdp_lp.errors import some
from cmdp_lp.program.building import standard_form, unpruned_form
from cmdp_lp.program.findings import Answer, Barrier
from cmdp_lp.program.pairs import Flow, Rule
from cmdp_lp.program.program import Program
from cmdp_lp.solution import Solution
from cmdp_lp.verification.candidates import Played, as_flow, completed
from cmdp_lp.verification.document import (
    Labels,
    Mismatch,
    components,
    figure,
    leaves,
    read_saved,
    table,
    tables,
)
from cmdp_lp.verification.duals import record_prices
from cmdp_lp.verification.fingerprint import differences
from cmdp_lp.verification.priced import Priced, behind, loop_text
from cmdp_lp.verification.primals import record_totals, visited
from cmdp_lp.verification.reference import ROUNDING, allowed_error
from cmdp_lp.verification.verdict import Draft

_MOST_NAMED = 5


def check_saved(draft: Draft, given: Any) -> None:
    """Write the checks of a ``Solution``, its data or its file into the draft."""
    data = read_saved(given)
    for place, leaf in leaves(data):
        if isinstance(leaf, float) and not math.isfinite(leaf):
            draft.fail("finite figures", f"The file's {place} is {leaf}, not a number.", place)
            return
    if "problem" in data:
        differing = differences(draft.model, table(data["problem"], "problem"))
        draft.figures["same_problem"] = not differing
        if differing:
            names = some(name.rstrip(" <=>") for name in differing)
            draft.fail("same problem", f"It belongs to another problem. These differ: {names}.")
            return
    try:
        _Recheck(draft, data).run()
    except Mismatch as error:
        draft.fail("fits the model", f"The solution does not fit this problem: {error}.")


class _Recheck:
    def __init__(self, draft: Draft, data: dict[str, Any]) -> None:
        self.draft, self.data, self.model = draft, data, draft.model
        self.program, self.whole = standard_form(draft.model), unpruned_form(draft.model)
        self.labels = Labels(self.whole)
        self.relative = draft.tolerance + ROUNDING
        self.limits = table(data.get("constraints", {}), "constraints")
        self.certificate = table(data.get("certificate", {}), "certificate")

    def run(self) -> None:
        draft, program = self.draft, self.program
        stated = {name: table(own, name).get("price") for name, own in self.limits.items()}
        prices, parts = self._per_limit(stated, "constraints"), self._parts()
        reached = [visited(draft, self.whole, part) for part in parts]
        masks = [mask for mask in reached if mask is not None]
        if len(masks) < len(parts) or not record_prices(draft, program, prices):
            return
        rules = tuple((part.weight, part.rule) for part in parts)
        found = evaluate(self.whole, rules)
        reward = record_totals(draft, self.whole, found)
        barriers = tuple(self._barriers())
        priced = Priced(behind(program, barriers), prices)
        answer = Answer(rules, prices, priced.greedy.values, priced.greedy.gains, barriers)
        if self.data.get("exact") is None:
            bound = self._prove(priced, answer, masks, found)
        else:
            bound = self._prove_exactly(answer, found)
        if all(check.ok for check in draft.checks):
            draft.figures |= {"status": "optimal", "optimal_value": draft.figures["value"]}
        certificate = Certificate(program.sign * reward, program.sign * bound, ())
        self._compare_figures(Solution(self.whole, answer, found, certificate, "saved"), priced)
        if all(check.ok for check in draft.checks):
            draft.say("Every figure of the answer was worked out again, and agrees.")

    def _per_limit(self, stated: dict[str, Any], place: str) -> Vector:
        names = [limit.name for limit in self.model.limits]
        if set(stated) != set(names):
            raise Mismatch(f"{place} names the limits {list(stated)}, and the model has {names}")
        numbers = np.array([figure(stated[name]) for name in names])
        if np.isnan(numbers).any():
            raise Mismatch(f"in {place}, {names[np.argmax(np.isnan(numbers))]} lacks its number")
        return numbers

    def _parts(self) -> list[Played]:
        listed = components(self.data)
        weights = self._chances([weight for weight, _ in listed], "the weights of the mixture")
        parts = []
        for weight, (_, rows) in zip(weights, listed, strict=True):
            entries = []
            for state, row in self.labels.rows(rows, "policy"):
                choices = self.labels.choices(state, row)
                chances = self._chances(choices.values(), state)
                entries += [(state, *entry) for entry in zip(choices, chances, strict=True)]
            parts.append(Played(weight, *completed(self.whole, as_flow(entries))))
        return parts

    def _chances(self, stated: Iterable[Any], place: str | int) -> list[float]:
        chances = [figure(chance) for chance in stated]
        total = sum(chances)
        if not (total > 0 and abs(total - 1) <= self.relative and min(chances) >= 0):
            if isinstance(place, int):
                place = f"the probabilities in {self.whole.name(place)}"
            raise Mismatch(f"{place} are not a distribution: {some(map(str, chances))}")
        return [chance / total for chance in chances]

    def _barriers(self) -> Iterable[Barrier]:
        for barrier in tables(self.data.get("barriers", []), "barriers"):
            if self.program.average or not self.program.is_listed:
                raise Mismatch("it has barriers, and the model has no loop to bar")
            values = np.zeros(self.program.size)
            for state, row in self.labels.rows(barrier.get("values"), "barriers"):
                values[state] = figure(row.get("value"))
            weights = table(barrier.get("weights"), "weights")
            yield Barrier(self._per_limit(weights, "barriers"), values)

    def _prove(
        self, priced: Priced, answer: Answer, reached: list[Mask], found: Evaluation
    ) -> float:
        """Run the certificate, and return the bound on the reward."""
        draft, program = self.draft, self.program
        for loop in priced.greedy.loops[:1]:
            draft.fail("dual bound", f"The prices give no bound: {loop_text(program, loop)}")
            return math.inf
        rules = tuple(
            (weight, _where_reached(rule, mask, priced))
            for (weight, rule), mask in zip(answer.rules, reached, strict=True)
        )
        tolerance = max(draft.tolerance, TOLERANCE)
        certificate, _ = certify(program, replace(answer, rules=rules), tolerance)
        for check in certificate.checks:
            if not check.name.startswith(("limit ", "price signs", "duality gap")):
                draft.check(check, f"The certificate fails. {check}.")
        allowed = allowed_error(found, program, draft.tolerance) + self._own_gap(found)
        draft.figures |= {"dual_value": certificate.bound, "gap": certificate.gap}
        draft.say(
            f"The policy's value is {certificate.value:#.10g}, and the dual bound at the prices is "
            f"{certificate.bound:#.10g}: a gap of {certificate.gap:.3g}, where {allowed:.3g} is "
            "allowed."
        )
        if draft.check(Check("duality gap", certificate.gap, allowed)):
            self._check_ties(priced, found)
        return program.sign * certificate.bound

    def _own_gap(self, found: Evaluation) -> float:
        """Return twice the gap that the file admits to, but no more than ``solve`` would certify."""
        stated = figure(self.certificate.get("gap"))
        most = TOLERANCE * float(found.sizes @ np.abs(self.program.form[:, 0]))
        return min(2 * stated, most) if stated > 0 else 0.0

    def _check_ties(self, priced: Priced, found: Evaluation) -> None:
        """Catch a wrong price where g is so flat that the gap hides it.

        If the policy is greedy at λ + d, then at λ it loses at most |d|·|its cost - a greedy cost|.
        """
        stated, flow = figure(self.certificate.get("gap")), found.flow
        if math.isnan(stated) or not priced.program.allows(flow.state, flow.action).all():
            return
        slack, noise = priced.slack(flow)
        apart = np.abs(found.amounts @ self.program.form - priced.totals)[1:]
        tolerance = self.draft.tolerance
        allowed = tolerance * (np.abs(priced.prices) @ apart + tolerance * priced.sizes[0])
        check = Check("greedy at the prices", float(slack.sum()), allowed + noise + 2 * abs(stated))
        self.draft.check(
            check,
            f"The policy and the prices do not belong together: at them it loses "
            f"{check.residual:.3g}, and the file claims a gap of {stated:.3g}.",
        )

    def _prove_exactly(self, answer: Answer, found: Evaluation) -> float:
        """Prove the fractions again, and hold the floats to them. Return the reward."""
        from cmdp_lp.verification.fractions import check_fractions

        draft, program = self.draft, self.program
        exact = check_fractions(draft, self.labels, table(self.data["exact"], "exact"))
        if exact is None:
            return math.nan
        draft.figures |= {"dual_value": exact.value, "gap": 0.0}
        names = [limit.name for limit in self.model.limits]
        for name, price, proved in zip(names, answer.prices, exact.answer.prices, strict=True):
            self._compare(f"price of {name}", float(price), proved, self.relative * abs(proved))
        size = len(exact.answer.rules)
        flows = [
            Flow.blend((sign * w, Flow(r.state, r.action, r.probability)) for sign, (w, r) in both)
            for first, second in zip(answer.rules, exact.answer.rules, strict=False)
            for both in ([(1, first), (-1, second)], [(-1, first), (1, second)])
        ]
        apart = max(flow.amount.max(initial=0) for flow in flows) + abs(len(answer.rules) - size)
        draft.check(
            Check("the floats are the fractions", float(apart), self.relative),
            f"The policy's probabilities differ from its fractions by up to {apart:.3g}.",
        )
        return program.sign * exact.value

    def _compare(self, name: str, stated: Any, actual: Any, allowed: float = 0.0) -> None:
        is_number = type(actual) is not bool and isinstance(actual, int | float)
        error = abs(figure(stated) - actual) if is_number else float(stated != actual)
        shown = f"{actual:.12g}" if is_number else repr(actual)
        self.draft.check(
            Check(f"saved {name}", float(error), float(allowed)),
            f"The file gives the {name} as {stated!r}, but it is {shown}.",
        )

    def _compare_figures(self, solution: Solution, priced: Priced) -> None:
        data, model, found = self.data, self.model, solution.evaluation
        allowed = {
            quantity: allowed_error(found, self.program, self.draft.tolerance, column)
            for column, quantity in enumerate(model.quantities)
        }
        self._compare("status", data.get("status", "optimal"), "optimal")
        self._compare("objective", data.get("objective", model.objective), model.objective)
        self._compare("value", data.get("value"), solution.value, allowed[model.objective])
        for limit in model.limits:
            own, name = self.limits[limit.name], limit.name
            self._compare(f"sense of {name}", own.get("sense"), limit.sense)
            self._compare(
                f"limit on {name}", own.get("limit"), limit.bound, 1e-11 * abs(limit.bound)
            )
            self._compare(
                f"use of {name}", own.get("used"), solution.used[name], allowed[limit.quantity]
            )
        totals = table(data.get("totals", solution.totals), "totals")
        for quantity in dict.fromkeys([*model.quantities, *totals]):
            actual, most = solution.totals.get(quantity), allowed.get(quantity, 0.0)
            self._compare(f"total of {quantity}", totals.get(quantity), actual, most)
        self._compare_occupation(found)
        self._compare_claims(solution, priced, allowed[model.objective] + self._own_gap(found))
        if "details" in data:
            self._compare_details(solution)

    def _compare_occupation(self, found: Evaluation) -> None:
        if self.data.get("policy") is None:
            return
        actual = found.flow.visits(self.whole.size)
        stated = actual.copy()
        for state, row in self.labels.rows(self.data["policy"], "policy"):
            stated[state] = figure(row.get("occupation", float(actual[state])))
        floor = 1e-14 if self.whole.tactic.factors else 1e-10
        allowed = self.relative * actual + floor * actual.sum() + np.finfo(float).tiny
        worst = int(np.argmax(np.abs(stated - actual) / allowed))
        name = f"occupation of {self.whole.name(worst)}"
        self._compare(name, float(stated[worst]), float(actual[worst]), allowed[worst])

    def _compare_claims(self, solution: Solution, priced: Priced, allowed: float) -> None:
        """Compare what the file says of its certificate and of the other route."""
        own, stated = solution.certificate, self.certificate
        if not math.isfinite(own.bound):
            return
        for key, actual in (
            ("ok", True),
            ("value", own.value),
            ("bound", own.bound),
            ("gap", own.gap),
        ):
            if key in stated:
                most = 0.0 if key == "ok" else allowed
                self._compare(f"certificate's {key}", stated[key], actual, most)
        for check in tables(stated.get("checks", []), "checks"):
            passes = 0 <= figure(check.get("residual")) <= figure(check.get("tolerance"))
            if not passes or check.get("ok") is not True:
                self.draft.fail(
                    "saved checks", f"The file's own check {check.get('name')!r} fails."
                )
        if self.data.get("cross_check") is None:
            return
        other = table(self.data["cross_check"], "cross_check")
        self._compare("cross-check's value", other.get("value"), own.value, allowed)
        if "prices" in other:
            prices = self._per_limit(table(other["prices"], "prices"), "cross_check")
            if not np.allclose(prices, priced.prices, rtol=self.relative, atol=0):
                bound = Priced(priced.program, prices, priced).bound
                is_signed = np.all(self.program.equal | (prices >= 0))
                error = abs(self.program.sign * bound - own.value) if is_signed else math.inf
                self.draft.check(
                    Check("saved cross-check's prices", error, allowed),
                    "The prices of the file's cross-check are not optimal.",
                )

    def _compare_details(self, solution: Solution) -> None:
        stated, actual = (
            dict(leaves(self.data["details"])),
            dict(leaves(self.model.details(solution))),
        )
        floor = ROUNDING * float(solution.evaluation.sizes.max())
        before = len(self.draft.sentences)
        # A later version may work out more details than the file has.
        for place, claim in stated.items():
            own = actual.get(place)
            allowed = self.relative * abs(own) + floor if isinstance(own, float) else 0.0
            self._compare(f"details.{place}", claim, own, allowed)
            if self.draft.checks[-1].ok:
                self.draft.checks.pop()
        del self.draft.sentences[before + _MOST_NAMED :]


def _where_reached(rule: Rule, reached: Mask, priced: Priced) -> Rule:
    """Return a rule that is greedy where the given one never goes, and so is sure to be playable."""
    flow = Flow(rule.state, rule.action, rule.probability)
    return flow.take(reached[rule.state]).rule(priced.greedy.action)
