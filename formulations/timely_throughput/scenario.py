"""The data of the problem, with the same keys in Python as in a file."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from cmdp_lp import InputError
from cmdp_lp.extend import Fields, Number, is_list, to_amount, to_tuple, to_whole
from formulations.timely_throughput import checks
from formulations.timely_throughput.channel import Channel
from formulations.timely_throughput.curves import Success
from formulations.timely_throughput.levels import LevelRange
from formulations.timely_throughput.setting import Setting


@dataclass(frozen=True, kw_only=True)
class User:
    """One user's packets: a = ``arrival_rate`` per slot, each worth β = ``weight`` if on time.

    A packet may be sent in τ = ``deadline`` slots from its arrival, and in D = ``window`` slots
    before it if it is predicted. A predicted packet comes with chance p = ``true_positive``, and
    one that was predicted not to come does so with chance q = ``false_negative``.

    Give ``distance`` for the paper's success curve, or ``success``: a table of channel states x
    levels, or a function of the channel state (from 1) and the level. ``channel`` replaces the
    scenario's.
    """

    arrival_rate: Number
    deadline: int
    weight: Number = 1
    window: int = 0
    true_positive: Number = 1
    false_negative: Number = 0
    distance: Number | None = None
    success: Success | None = None
    channel: Channel | None = None

    def __post_init__(self) -> None:
        to_amount(self.arrival_rate, "arrival_rate")
        to_amount(self.weight, "weight")
        to_amount(self.true_positive, "true_positive", most=1)
        to_amount(self.false_negative, "false_negative", most=1)
        checks.settle(
            self,
            deadline=to_whole(self.deadline, "deadline", least=1),
            window=to_whole(self.window, "window", least=0),
        )
        if (self.distance is None) == (self.success is None):
            found = "missing" if self.distance is None else "given"
            raise InputError(
                f"distance and success are both {found}. Give one of them: distance for the "
                "paper's curve, or success as a table of channel states x levels."
            )
        if self.distance is not None:
            checks.positive(self.distance, "distance")
        elif not callable(self.success):
            rows = to_tuple(self.success, "success", "rows, one per channel state")
            rows = checks.rows_of(rows if is_list(rows[0]) else [rows], "success")
            checks.probabilities(rows, "success")
            checks.settle(self, success=rows)
        if self.channel is not None:
            checks.settle(self, channel=checks.record(Channel, self.channel, "channel"))


USER_KEYS = tuple(key for key in checks.keys_of(User) if key != "channel")
"""The keys that, set by their bare name, apply to every user."""


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """Users who share a ``budget`` of resource per slot, on average.

    ``prediction`` is "zero", which ignores the windows, "perfect", which ignores the error rates,
    or "imperfect". ``levels`` is a list, or ``{"stop": 6, "step": 0.0001}``, continuous without
    a step. A user has at most ``max_arrivals`` packets per slot, and at most ``capacity`` packets
    are sent per slot. Users and channels may also be given as dictionaries of their keys.
    """

    budget: Number
    users: Sequence[User]
    levels: Sequence[Number] | Mapping[str, Number] | LevelRange
    prediction: str = "imperfect"
    channel: Channel | None = None
    max_arrivals: int = 1
    capacity: Number | None = None
    setting: Setting = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        to_amount(self.budget, "budget")
        if self.capacity is not None:
            to_amount(self.capacity, "capacity")
        Fields(vars(self)).choice("prediction", ("zero", "perfect", "imperfect"))
        if self.channel is not None:
            checks.settle(self, channel=checks.record(Channel, self.channel, "channel"))
        users = enumerate(to_tuple(self.users, "users", "at least one user"), 1)
        levels = (
            checks.record(LevelRange, self.levels, "levels")
            if isinstance(self.levels, Mapping | LevelRange)
            else to_tuple(self.levels, "levels", "numbers, or { stop = 6, step = 0.01 }")
        )
        checks.settle(
            self,
            users=tuple(checks.record(User, u, f"users.{n}", channel=Channel) for n, u in users),
            levels=levels,
            max_arrivals=to_whole(self.max_arrivals, "max_arrivals", least=1),
        )
        checks.settle(self, setting=Setting(self))

    def replace(self, **changes: Any) -> Scenario:
        """Return a copy with some keys changed. A user's key is changed for every user."""
        Fields(changes).allow(*checks.keys_of(Scenario), *USER_KEYS)
        for_all = {key: changes.pop(key) for key in USER_KEYS if key in changes}
        if for_all:
            users = dataclasses.replace(self, **changes).users if "users" in changes else self.users
            changes["users"] = [dataclasses.replace(user, **for_all) for user in users]
        return dataclasses.replace(self, **changes)


def require_scenario(given: object) -> None:
    """Refuse anything else, such as the model that was made from one."""
    if not isinstance(given, Scenario):
        raise InputError(
            f"This takes a Scenario, not a {type(given).__name__}. A loaded model has one, "
            "as model.scenario."
        )
