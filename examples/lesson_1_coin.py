# %% [markdown]
# # Lesson 1: why a limit forces a coin
#
# Without limits, some optimal policy of a Markov decision process is deterministic. One limit
# changes that, even with a single decision. Here *safe* earns 1 and burns no fuel, and *bold*
# earns 3 and burns 1. We may burn 0.25 on average.

# %%
import math

import matplotlib.pyplot as plt

import cmdp_lp as cl
from cmdp_lp import plots


def one_decision(actions: dict[str, tuple[float, float]], fuel: float) -> cl.CMDP:
    """Build the model from each action's (reward, fuel)."""
    step = {"state": "start", "next_state": "end", "probability": 1}
    return cl.CMDP.from_transitions(
        [step | {"action": name, "reward": r, "fuel": f} for name, (r, f) in actions.items()],
        start="start",
        terminal=["end"],
        criterion=cl.Total(),
        maximize="reward",
        at_most={"fuel": fuel},
    )


actions = {"safe": (1.0, 0.0), "bold": (3.0, 1.0)}
model = one_decision(actions, fuel=0.25)

# %% [markdown]
# There are two deterministic policies. One breaks the limit, and the other leaves fuel unused.

# %%
for action in actions:
    verdict = cl.verify(model, policy={"start": action})
    print(f"always {action}: reward {verdict.value:g}, fuel {verdict.constraints['fuel'].used:g}")

# %% [markdown]
# The limit is on *expected* fuel. Playing bold with probability p burns p and earns 1 + 2p, so
# the best p is the largest that the limit allows.

# %%
solution = cl.solve(model)
print(cl.explain(solution))

# %% [markdown]
# Deterministic policies are points in the plane of fuel and reward, and coins fill in the lines
# between them. The best policies lie on the upper edge, the *frontier*. Unless the limit falls
# on a corner or beyond the last one, only a coin reaches it. One coin is enough: with m limits,
# a discounted or total problem needs at most m states that randomize.

# %%
plots.frontier(solution)
plt.show()

# %% [markdown]
# ## Exercise
#
# Add a third action, *steady*, which earns 2.5 and burns 0.5, and raise the limit to 0.8. Draw
# the three points by hand. With what probability does the optimal policy play bold?


# %%
def check(answer: float) -> bool:
    policy = cl.solve(one_decision(actions | {"steady": (2.5, 0.5)}, fuel=0.8)).policy
    return policy is not None and math.isclose(answer, policy["start"]["bold"], rel_tol=1e-3)


answer = math.nan  # put your answer here
print("Right." if check(answer) else "Not yet: which two points lie on either side of 0.8?")
