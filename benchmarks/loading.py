"""Does loading take time in proportion to the table? Compare 1,000,000 rows with 100,000."""

from __future__ import annotations

import tempfile
import time
from pathlib import Path

import numpy as np

import cmdp_lp as cl

QUESTION = {"discount": 0.95, "start": "s0", "maximize": "reward", "at_most.fuel": 3}


def write_table(path: Path, rows: int) -> None:
    """Write a random model with two actions a state and five outcomes an action."""
    rng = np.random.default_rng(0)
    states = rows // 10
    columns = (
        np.repeat(np.arange(states), 10),
        np.tile(np.repeat(["run", "rest"], 5), states),
        rng.integers(states, size=rows),
        rng.dirichlet(np.ones(5), size=2 * states).ravel(),
        rng.normal(size=rows).round(4),
        rng.integers(4, size=rows),
    )
    with path.open("w") as file:
        file.write("state,action,next_state,probability,reward,fuel\n")
        for row in zip(*(column.tolist() for column in columns), strict=True):
            file.write("s{},{},s{},{},{},{}\n".format(*row))


def seconds(path: Path) -> float:
    """Return the processor time of one load."""
    began = time.process_time()
    cl.load(path, overrides=QUESTION)
    return time.process_time() - began


def main() -> None:
    """Take three turns of ten small loads and one large, and print the ratio of the means."""
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder, "small.csv"), Path(folder, "large.csv")
        write_table(small, 100_000)
        write_table(large, 1_000_000)
        seconds(small)  # the first load also pays for the imports
        turns = [(np.mean([seconds(small) for _ in range(10)]), seconds(large)) for _ in range(3)]
    short, long = np.mean(turns, axis=0)
    print(f"100,000 rows: {short:.2f} s; 1,000,000 rows: {long:.2f} s; ratio {long / short:.1f}")
