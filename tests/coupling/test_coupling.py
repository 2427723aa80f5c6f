"""Coupled agents against hand work, the joint process, and each agent solved alone."""

import itertools
import re
from fractions import Fraction

import numpy as np
import pytest

import cmdp_lp as cl
from benchmarks.networks import fleet

ROUTES = ("lp", "lagrangian")
CRITERIA = (cl.Discounted(0.9), cl.Average(), cl.FiniteHorizon(3))


def choice(gain, cost="fuel", **question):
    """One decision: "safe" earns 1, and "bold" earns ``gain`` more for one unit of the cost."""
    ends = {"state": "start", "next_state": "end", "probability": 1}
    rows = [
        ends | {"action": "safe", "reward": 1, cost: 0},
        ends | {"action": "bold", "reward": 1 + gain, cost: 1},
    ]
    asked = {"start": "start", "criterion": cl.Total(), "maximize": "reward"} | question
    return cl.CMDP.from_transitions(rows, terminal=["end"], **asked)


def random_arrays(seed):
    random = np.random.default_rng(seed)
    size = 2 + seed % 2
    fuel = np.column_stack([np.zeros(size), random.uniform(0.5, 1, size)])
    return random.dirichlet(np.ones(size), (size, 2)), random.random((size, 2)) + fuel, fuel


def from_arrays(transition, reward, fuel, criterion, **question):
    amounts = {"reward": reward, "fuel": fuel}
    asked = {"start": 0, "criterion": criterion, "maximize": "reward"} | question
    return cl.CMDP.from_arrays(transition, amounts, layout="quantecon", **asked)


def joint(first, second):
    """The arrays of two agents as one process, whose policy sees both states."""
    size = len(first[0]) * len(second[0])
    transition = np.einsum("sat,ubv->suabtv", first[0], second[0]).reshape(size, 4, size)
    sums = (
        a[:, None, :, None] + b[None, :, None, :]
        for a, b in zip(first[1:], second[1:], strict=True)
    )
    return transition, *(amount.reshape(size, 4) for amount in sums)


@pytest.mark.parametrize("method", ROUTES)
def test_the_budget_goes_to_the_best_users_first(method):
    agents = {"good": choice(3), "fair": choice(2), "poor": choice(1)}
    model = cl.couple(agents, counts={"good": 2, "fair": 4}, at_most={"fuel": 3})
    solution = cl.solve(model, method=method)
    assert solution.value == pytest.approx(7 + 2 * 3 + 2)
    assert solution.prices == pytest.approx({"fuel": 2})
    good, fair, poor = model.shares(solution).values()
    assert good.totals == pytest.approx({"reward": 8, "fuel": 2})
    assert (fair.count, fair.per_copy) == (4, pytest.approx({"reward": 1.5, "fuel": 0.25}))
    assert fair.policy["start"] == pytest.approx({"safe": 0.75, "bold": 0.25})
    assert dict(poor.policy) == {"start": {"safe": 1}}
    assert solution.to_dict()["details"]["agents"][1] == {
        "agent": "fair",
        "count": 4,
        "totals": fair.totals,
    }


@pytest.mark.parametrize(("criterion", "seed"), list(itertools.product(CRITERIA, range(3))))
def test_seeing_the_other_agents_states_gains_nothing(criterion, seed):
    first, second = random_arrays(seed), random_arrays(seed + 11)
    limit = {"fuel": 0.5 if criterion == cl.Average() else 2}
    whole = cl.solve(from_arrays(*joint(first, second), criterion, at_most=limit))
    agents = [from_arrays(*own, criterion) for own in (first, second)]
    solution = cl.solve(cl.couple(agents, at_most=limit))
    assert solution.value == pytest.approx(whole.value, rel=1e-10)
    assert solution.prices == pytest.approx(whole.prices, rel=1e-7)
    for agent, share in zip(agents, solution.model.shares(solution).values(), strict=True):
        alone = agent.replace(at_most={"fuel": share.totals["fuel"] + 1e-12})
        assert cl.solve(alone, method="lagrangian").value == pytest.approx(share.totals["reward"])
        assert cl.verify(alone, policy=share.policy).ok


@pytest.mark.parametrize("criterion", CRITERIA)
def test_a_count_is_so_many_copies(criterion):
    a, b = (from_arrays(*random_arrays(seed), criterion) for seed in (1, 2))
    counted = cl.solve(cl.couple([a, b], counts=[3, 2], at_most={"fuel": 1}))
    spelled = cl.solve(cl.couple([a, a, a, b, b], at_most={"fuel": 1}))
    assert counted.value == pytest.approx(spelled.value, rel=1e-11)
    estimate = cl.simulate(counted, **{"slots" if criterion == cl.Average() else "episodes": 4000})
    reward = estimate.figures["reward"]
    assert abs(reward.mean - counted.value) <= 2 * reward.half_width


def test_agents_may_lack_a_quantity_and_limits_may_be_of_any_kind():
    agents = [choice(2), choice(-1, "water"), choice(5, "noise")]
    model = cl.couple(agents, at_most={"fuel": 0.5}, at_least={"water": 0.25}, exactly={"noise": 0})
    solution = cl.solve(model)
    assert solution.value == pytest.approx(3 + 1 - 0.25)
    assert model.shares(solution)[1].totals == pytest.approx({"reward": 0.75, "water": 0.25})
    assert model.tables(solution)[0].rows[0] == ["0", "1", "2", "0.5", "-", "-"]


def test_own_limits_hold_for_each_copy():
    agents = {"capped": choice(3, at_most={"fuel": "1/4"}), "free": choice(2)}
    model = cl.couple(agents, counts=[4, 5], at_most={"fuel": 2})
    solution = cl.solve(model)
    assert solution.used == pytest.approx({"fuel": 2, "fuel:capped": 1})
    assert solution.prices == pytest.approx({"fuel": 2, "fuel:capped": 1})
    assert "'fuel:capped'" in solution.notes[0]
    assert cl.solve(model.replace(at_most={"fuel": 3})).value == pytest.approx(9 + 3 + 4)
    lifted = cl.solve(model.replace(at_most={"fuel": 2}, at_least=None, exactly=None))
    assert lifted.value == pytest.approx(9 + 6)
    assert "lifted" in lifted.notes[0]
    assert cl.least_limit(model, 15, limit="fuel:capped").used["fuel:capped"] == pytest.approx(2)


def test_terminal_rewards_belong_to_their_agent_and_count_in_its_own_limits():
    def saver(bonus, **question):
        final = {"reward": {"end": bonus}, "fuel": {"end": 1}}
        return choice(2, criterion=cl.FiniteHorizon(2, final=final), **question)

    model = cl.couple([saver(10, at_most={"fuel": 1.5}), saver(100)], counts=[2, 1])
    first, second = model.shares(cl.solve(model)).values()
    assert first.per_copy == pytest.approx({"reward": 12, "fuel": 1.5})
    assert second.totals == pytest.approx({"reward": 103, "fuel": 2})
    assert first.policy[0, "start"] == pytest.approx({"safe": 0.5, "bold": 0.5})


def test_a_mixture_is_split_by_agent():
    rows = [
        {"state": "in", "action": "stay", "next_state": "in", "reward": 1, "fuel": 1},
        {"state": "in", "action": "leave", "next_state": "out", "reward": 0, "fuel": 0},
        {"state": "out", "action": "rest", "next_state": "out", "reward": 0, "fuel": 0},
    ]
    agent = cl.CMDP.from_transitions(
        [row | {"probability": 1} for row in rows],
        start="in",
        criterion=cl.Average(),
        maximize="reward",
    )
    model = cl.couple([agent], counts=[4], at_most={"fuel": 1})
    [share] = model.shares(cl.solve(model)).values()
    assert share.policy is None
    weights = {next(iter(policy["in"])): weight for weight, policy in share.mixture}
    assert weights == pytest.approx({"stay": 0.25, "leave": 0.75})


@pytest.mark.parametrize("method", ROUTES)
def test_searchable_families_stay_searched(method):
    paper = cl.load("paper").replace(at_most=None)
    network = cl.load("network-line")
    agents = {"first": paper, "network": network, "second": paper}
    model = cl.couple(agents, counts=[1, 3, 2], at_most={"resource": 18})
    solution = cl.solve(model, method=method)
    assert solution.value == pytest.approx(3 * 4.170058589906131 + 3 * 0.58, rel=1e-10)
    prices = {"resource": 0.255026240361722, "power:a:network": 0.4}
    assert solution.prices == pytest.approx(prices, rel=1e-7)
    shares = model.shares(solution)
    assert shares["network"].per_copy["throughput"] == pytest.approx(0.58)
    assert set(shares["second"].policy[2, 2, 2]) <= {0.6334, 0.6335}


def test_small_families_and_coupled_models_can_be_agents():
    coarse = cl.load("paper", overrides={"levels": [0, 1, 2]})
    inner = cl.couple([coarse.replace(at_most=None)] * 2, at_most={"resource": 12})
    solution = cl.solve(cl.couple([inner, coarse], counts=[2, 1]))
    assert solution.value == pytest.approx(5 * cl.solve(coarse).value)


def test_another_criterion_for_the_coupled_model():
    model = cl.couple([choice(2), choice(3)], at_most={"fuel": 1})
    shares = model.shares(cl.solve(model.replace(criterion=cl.FiniteHorizon(2))))
    assert shares[1].policy[0, "start"] == {"bold": 1}


def test_many_agents_are_shown_abridged():
    model = fleet(70)
    solution = cl.solve(model)
    assert len(solution.randomized) == 1
    assert sum(s.totals["hours"] for s in model.shares(solution).values()) == pytest.approx(140)
    shares, policy = model.tables(solution)
    assert (len(shares.rows), len(policy.rows)) == (21, 41)
    assert max(map(len, str(solution).splitlines())) <= 80


def workshop():
    machine = cl.load("maintenance")
    agents = {"old": machine, "<b>new": machine.replace(at_most=None, start="worn")}
    return cl.couple(agents, counts=[3, 5], at_most={"hours": 20})


def test_exact_arithmetic_keeps_typed_numbers():
    agents = [choice(Fraction(1, 3), at_most={"fuel": "0.1"}), choice(Fraction(1, 7))]
    exact = cl.solve(cl.couple(agents, counts=[3, 2], at_most={"fuel": 1}), exact=True).exact
    assert exact.value == 5 + Fraction(1, 10) + Fraction(1, 10)
    assert exact.prices == {"fuel": Fraction(1, 7), "fuel:0": Fraction(4, 21)}


def test_a_sweep_over_the_count():
    def build(count):
        return cl.couple([choice(2)], counts=[count], at_most={"fuel": 2})

    rows = cl.sweep(build, {"count": [1, 5]})
    assert [row["value"] for row in rows] == pytest.approx([3, 9])
    assert [row["fuel_price"] for row in rows] == pytest.approx([0, 2])


def test_the_rest_of_the_toolkit_works(tmp_path):
    model = workshop()
    solution = cl.solve(model)
    for name in ("policy.csv", "solution.json", "lp.lp", "graph.graphml"):
        cl.export(solution, tmp_path / name)
    assert cl.verify(model, policy=tmp_path / "policy.csv").ok
    assert cl.verify(model, solution=tmp_path / "solution.json").ok
    assert not cl.verify(model, prices={"hours": 0, "hours:old": 0}).ok
    assert cl.frontier(model, "hours").value_at(20) == pytest.approx(solution.value)
    cl.report(solution, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "Shares" in page
    assert "<b>new" not in page


@pytest.mark.parametrize(
    ("agents", "options", "message"),
    [
        ([], {}, "agents is empty"),
        (choice(1), {}, "agents must be a list of models"),
        ([(choice(1), 3)], {}, "agents[0] must be a CMDP, not a tuple"),
        ([choice(1)], {"counts": [1, 2]}, "one for each of the 1 agent(s)"),
        ([choice(1)], {"counts": [0.5]}, "counts[0] must be a whole number from 1 up"),
        ({"press": choice(1)}, {"counts": {"pres": 2}}, "Did you mean 'press'?"),
        ([choice(1)], {"at_most": {"feul": 2}}, "Did you mean 'fuel'?"),
        ([choice(1)], {"at_most": 2}, "at_most must map quantities to numbers"),
        ([choice(1), choice(1, criterion=cl.Average())], {}, "agents[1] has the criterion"),
        ([choice(1), choice(1).replace(minimize="fuel")], {}, "agents[1] is to minimize 'fuel'"),
        ([choice(1, at_most={"fuel": 1}), choice(1, "fuel:0")], {}, "'fuel:0', which is taken"),
        ([choice(1, at_most={"fuel": 1})] * 1001, {}, "1,001 limits of their own"),
    ],
)
def test_bad_input_is_named(agents, options, message):
    with pytest.raises(cl.InputError, match=re.escape(message)):
        cl.couple(agents, **options)


def test_shares_refuses_another_models_solution():
    with pytest.raises(cl.InputError, match="a solution of this model"):
        workshop().shares(cl.solve(choice(1)))
