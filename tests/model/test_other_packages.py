"""Models taken from the real Gymnasium and QuantEcon."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

import cmdp_lp as cl


def make(name, **options):
    return pytest.importorskip("gymnasium").make(name, **options)


def test_terminated_belongs_to_the_outcome():
    table = {0: {0: [(1.0, 0, 1, True)]}}
    model = cl.CMDP.from_gymnasium(table, start=0, criterion=cl.Discounted(0.9))
    assert cl.solve(model).value == pytest.approx(1)
    table = {0: {0: [(0.5, 0, 1, True), (0.25, 0, 1, False), (0.25, 0, 1, False)]}}
    model = cl.CMDP.from_gymnasium(table, start=[1], criterion=cl.Total())
    assert cl.solve(model).value == pytest.approx(2)


def test_frozen_lake_and_the_cliff_have_their_known_values():
    lake = cl.CMDP.from_gymnasium(make("FrozenLake-v1"), criterion=cl.Total())
    assert cl.solve(lake).value == pytest.approx(14 / 17)
    cliff = cl.CMDP.from_gymnasium(make("CliffWalking-v1"), criterion=cl.Total())
    assert cl.solve(cliff).value == pytest.approx(-13)


def test_taxi_starts_where_the_environment_does():
    gymnasium = pytest.importorskip("gymnasium")
    taxi = make(max(name for name in gymnasium.registry if name.startswith("Taxi-"))).unwrapped
    values = np.zeros(len(taxi.P))
    for _ in range(30):
        values = [
            max(
                sum(p * (r + 0.9 * values[to] * (not ends)) for p, to, r, ends in outcomes)
                for outcomes in taxi.P[state].values()
            )
            for state in range(len(taxi.P))
        ]
    model = cl.CMDP.from_gymnasium(taxi, criterion=cl.Discounted(0.9))
    assert cl.solve(model).value == pytest.approx(taxi.initial_state_distrib @ values)


def test_an_environment_without_a_table_is_refused():
    with pytest.raises(cl.InputError, match="no table P"):
        cl.CMDP.from_gymnasium(make("CartPole-v1"), criterion=cl.Total())


def test_the_real_lake_bears_out_the_policy(capsys):
    pytest.importorskip("gymnasium")
    runpy.run_path(Path(__file__).parents[2] / "examples" / "frozen_lake.py", run_name="__main__")
    figures = re.findall(r"([\d.]+) in the model, ([\d.]+) ± ([\d.]+)", capsys.readouterr().out)
    steps, falls = np.array(figures, dtype=float)
    assert falls[0] == 0.25
    assert all(abs(seen - expected) <= 2 * width for expected, seen, width in (steps, falls))


def test_quantecon_data_gives_quantecon_values():
    markov = pytest.importorskip("quantecon.markov")
    rng = np.random.default_rng(0)
    rewards = rng.normal(size=(6, 6))
    rewards[np.triu_indices(6, 1)] = -np.inf
    product = markov.DiscreteDP(rewards, rng.dirichlet(np.ones(6), (6, 6)), 0.9)
    pairs = product.to_sa_pair_form(sparse=True)
    ask = {"start": 0, "criterion": cl.Discounted(0.9), "maximize": "reward"}
    models = (
        cl.CMDP.from_arrays(product.Q, {"reward": product.R}, layout="quantecon", **ask),
        cl.CMDP.from_pairs(
            state=pairs.s_indices,
            action=pairs.a_indices,
            transition=pairs.Q,
            quantities={"reward": pairs.R},
            **ask,
        ),
    )
    theirs = product.solve("policy_iteration")
    for solution in map(cl.solve, models):
        assert list(solution.state_values.values()) == pytest.approx(theirs.v, abs=1e-10)
        assert list(solution.policy.values()) == [{action: 1} for action in theirs.sigma]


def test_a_lake_on_which_highs_cycles():
    gymnasium = pytest.importorskip("gymnasium")
    from gymnasium.envs.toy_text.frozen_lake import generate_random_map

    lake = gymnasium.make("FrozenLake-v1", desc=generate_random_map(32, 0.9, 13))
    # The limit only turns a hang into a failure.
    solution = cl.solve(cl.CMDP.from_gymnasium(lake, criterion=cl.Total()), time_limit=300)
    assert solution.cross_check.value == pytest.approx(solution.value, rel=1e-7)
