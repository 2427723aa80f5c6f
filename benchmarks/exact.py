"""What does a proof cost? Solve the paper's full problem in floating point, and exactly."""

from __future__ import annotations

import time
from importlib.util import find_spec

import numpy as np

import cmdp_lp as cl


def seconds(*, exact: bool) -> float:
    """Return the processor time of one solve, of a freshly loaded model."""
    model = cl.load("paper")
    began = time.process_time()
    cl.solve(model, exact=exact)
    return time.process_time() - began


def main() -> None:
    """Run the two in turn, three times, and print the best times and their ratio."""
    floats, exact = np.min([(seconds(exact=False), seconds(exact=True)) for _ in range(3)], axis=0)
    arithmetic = "python-flint" if find_spec("flint") else "fractions"
    print(
        f"floating point: {floats:.2f} s; with the exact proof ({arithmetic}): {exact:.2f} s; "
        f"ratio {exact / floats:.1f}"
    )
