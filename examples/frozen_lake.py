"""How fast can one cross FrozenLake while seldom falling in, and does the real lake agree?"""

from __future__ import annotations

import gymnasium
import numpy as np

import cmdp_lp as cl

EPISODES = 2000
RISK = 0.25


def main() -> None:
    # The model has no time limit, so the rollout must not have one either.
    lake = gymnasium.make("FrozenLake-v1", is_slippery=True).unwrapped
    is_hole = lake.desc.ravel() == b"H"
    model = cl.CMDP.from_gymnasium(
        lake,
        quantities={
            "steps": lambda state, action, next_state: 1,
            "falls": lambda state, action, next_state: is_hole[next_state],
        },
        criterion=cl.Total(),
        minimize="steps",
        at_most={"falls": RISK},
    )
    solution = cl.solve(model)
    print(f"Falling in at most {RISK:.0%} of the time takes {solution.value:.2f} steps on average.")
    print(f"Each further 1% of risk would save {solution.prices['falls'] / 100:.2f} steps.")

    rng = np.random.default_rng(0)
    steps, falls = np.zeros((2, EPISODES))
    lake.reset(seed=0)
    for episode in range(EPISODES):
        (state, _), terminated = lake.reset(), False
        while not terminated:
            state, _, terminated, _, _ = lake.step(solution.policy.sample(state, rng))
            steps[episode] += 1
        falls[episode] = is_hole[state]
    for name, seen in (("steps", steps), ("falls", falls)):
        half_width = 1.96 * seen.std() / np.sqrt(EPISODES)
        print(
            f"{name}: {solution.totals[name]:.3f} in the model, "
            f"{seen.mean():.3f} ± {half_width:.3f} in {EPISODES} real episodes"
        )


if __name__ == "__main__":
    main()
