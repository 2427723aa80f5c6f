"""Exact, certified solutions of constrained Markov decision processes.

Names are imported on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cmdp_lp import plots as plots
    from cmdp_lp.coupling import couple as couple
    from cmdp_lp.errors import CertificateError as CertificateError
    from cmdp_lp.errors import CMDPError as CMDPError
    from cmdp_lp.errors import InfeasibleError as InfeasibleError
    from cmdp_lp.errors import InputError as InputError
    from cmdp_lp.errors import NotAttainedError as NotAttainedError
    from cmdp_lp.errors import TimeLimitError as TimeLimitError
    from cmdp_lp.errors import UnboundedError as UnboundedError
    from cmdp_lp.files.exporting import export as export
    from cmdp_lp.files.loading import examples as examples
    from cmdp_lp.files.loading import load as load
    from cmdp_lp.model.cmdp import CMDP as CMDP
    from cmdp_lp.model.criteria import Average as Average
    from cmdp_lp.model.criteria import Discounted as Discounted
    from cmdp_lp.model.criteria import FiniteHorizon as FiniteHorizon
    from cmdp_lp.model.criteria import Total as Total
    from cmdp_lp.open_lp import occupation_lp as occupation_lp
    from cmdp_lp.policies.policy import Policy as Policy
    from cmdp_lp.reports.explanation import explain as explain
    from cmdp_lp.reports.page import report as report
    from cmdp_lp.reports.written_lp import write_lp as write_lp
    from cmdp_lp.sensitivity import frontier as frontier
    from cmdp_lp.sensitivity import least_limit as least_limit
    from cmdp_lp.simulation import simulate as simulate
    from cmdp_lp.solution import Solution as Solution
    from cmdp_lp.solving import solve as solve
    from cmdp_lp.sweeps import sweep as sweep
    from cmdp_lp.verification import greedy_policy as greedy_policy
    from cmdp_lp.verification import policy_at_prices as policy_at_prices
    from cmdp_lp.verification import verify as verify

_HOMES = {
    "Average": "model.criteria",
    "CMDP": "model.cmdp",
    "CMDPError": "errors",
    "CertificateError": "errors",
    "Discounted": "model.criteria",
    "FiniteHorizon": "model.criteria",
    "InfeasibleError": "errors",
    "InputError": "errors",
    "NotAttainedError": "errors",
    "Policy": "policies.policy",
    "Solution": "solution",
    "TimeLimitError": "errors",
    "Total": "model.criteria",
    "UnboundedError": "errors",
    "load": "files.loading",
    "solve": "solving",
    "verify": "verification",
    "greedy_policy": "verification",
    "policy_at_prices": "verification",
    "simulate": "simulation",
    "sweep": "sweeps",
    "least_limit": "sensitivity",
    "frontier": "sensitivity",
    "couple": "coupling",
    "export": "files.exporting",
    "occupation_lp": "open_lp",
    "explain": "reports.explanation",
    "write_lp": "reports.written_lp",
    "report": "reports.page",
    "examples": "files.loading",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("cmdp_lp.plots")
    if name not in _HOMES:
        raise AttributeError(f"module 'cmdp_lp' has no attribute {name!r}")
    globals()[name] = found = getattr(import_module(f"cmdp_lp.{_HOMES[name]}"), name)
    return found


def __dir__() -> list[str]:
    return __all__
