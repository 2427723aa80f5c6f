# %% [markdown]
# # Lesson 4: an "optimal" LP with a bad policy, and multichain models
#
# A queue holds up to 50 jobs and is served at speed 1, 2 or 3 (Puterman and Chan, Section 7.10).
# We want the least average cost, with no limit. Hand its LP to a solver, as a textbook would.

# %%
import math

import matplotlib.pyplot as plt
import numpy as np

import cmdp_lp as cl

queue = cl.load("queue").replace(at_most=None)
lp = cl.occupation_lp(queue)
lp.problem.solve(solver="HIGHS")
print(f"The solver says {lp.problem.status}, at a cost of {lp.problem.value:.4f}.")

# %% [markdown]
# Now read the policy: in each state, take the action with the most occupation. Then evaluate that
# policy on the queue itself.

# %%
occupation = lp.occupation.value.reshape(51, 3)
read_off = dict(enumerate((occupation.argmax(axis=1) + 1).tolist()))
print(cl.verify(queue, policy=read_off))

# %% [markdown]
# Under a good policy a long queue is rare, so its occupation falls below the solver's tolerance
# of about 1e-7. There the LP's numbers are noise or zero, and the action read from them is the
# slowest. But a slow server lets a long queue *stay* long, and the rare states become the usual
# ones.
#
# `cl.solve` gives such states the action that is best in the Bellman equations, and evaluates
# the whole policy before it returns it.

# %%
solution = cl.solve(queue)
print(f"The certified cost is {solution.value:.4f}.")

speeds = [max(actions, key=actions.__getitem__) for actions in (solution.policy or {}).values()]
_, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
top.semilogy([sum(actions.values()) for actions in solution.occupation.values()], label="certified")
top.semilogy(np.ma.masked_less_equal(occupation.sum(axis=1), 0), ".", label="plain LP")
top.set(ylabel="occupation")
top.legend()
bottom.plot(speeds, drawstyle="steps-mid")
bottom.plot(list(read_off.values()), ".")
bottom.set(xlabel="jobs in the queue", ylabel="speed", yticks=[1, 2, 3])
plt.show()

# %% [markdown]
# ## What multichain models change
#
# Under an average, a process may be able to settle in separate places. Here we can *stay*, which
# earns 1 and burns 1 per step, or *leave* for good and get nothing. We may burn 0.5 per step.
#
# A stationary policy that leaves with any probability p > 0 is gone sooner or later, and averages
# 0. With p = 0 it burns too much. So no stationary policy earns more than 0. Yet one coin, tossed
# once at the start, earns 0.5. The LP needs a second set of variables, y, for the way there.


# %%
def stay_or_leave(reward: float, fuel: float, pension: float) -> cl.CMDP:
    """Staying earns ``reward`` and burns ``fuel``. After leaving, each step earns ``pension``."""
    return cl.CMDP.from_pairs(
        state=["here", "here", "gone"],
        action=["stay", "leave", "rest"],
        transition=np.array([[1, 0], [0, 1], [0, 1]]),
        quantities={"reward": [reward, 0, pension], "fuel": [fuel, 0, 0]},
        start="here",
        criterion=cl.Average(),
        maximize="reward",
        at_most={"fuel": 0.5},
    )


model = stay_or_leave(reward=1, fuel=1, pension=0)
print(cl.write_lp(model), cl.explain(cl.solve(model)), sep="\n\n")

# %% [markdown]
# ## Exercise
#
# Staying now earns 3 and burns 2, and after leaving each step earns 1. The limit is still 0.5.
# What is the best average reward?


# %%
def check(answer: float) -> bool:
    value = cl.solve(stay_or_leave(reward=3, fuel=2, pension=1)).value
    return math.isclose(answer, value, rel_tol=1e-3)


answer = math.nan  # put your answer here
print("Right." if check(answer) else "Not yet: what share of the runs can afford to stay?")
