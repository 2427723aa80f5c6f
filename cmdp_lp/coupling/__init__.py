"""Any CMDPs as agents that share limits and otherwise never meet."""

from cmdp_lp.coupling.coupled import Coupled, couple
from cmdp_lp.coupling.shares import Share
from cmdp_lp.coupling.team import AgentState

__all__ = ["AgentState", "Coupled", "Share", "couple"]
