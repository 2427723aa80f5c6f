"""Timely throughput with predictive scheduling (Chen and Huang, arXiv 1712.05677).

A server sends packets with deadlines over unreliable Markov channels, within an average budget
of resource, and may send a predicted packet before it arrives. See docs/paper.md.
"""

from cmdp_lp.extend import Fields, Formulation
from formulations.timely_throughput.channel import Channel
from formulations.timely_throughput.checks import record
from formulations.timely_throughput.model import TimelyThroughput
from formulations.timely_throughput.scenario import USER_KEYS, Scenario, User
from formulations.timely_throughput.setting import PacketState

__all__ = ["FORMULATION", "Channel", "PacketState", "Scenario", "TimelyThroughput", "User"]


def _build(fields: Fields) -> TimelyThroughput:
    return TimelyThroughput(record(Scenario, fields.data, fields.path))


FORMULATION = Formulation(_build, repeated={"users": USER_KEYS})
