"""Time one solver on one model in a process of its own, so that its peak memory is its own."""

from __future__ import annotations

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import NamedTuple

import cmdp_lp as cl
from benchmarks.peers import SOLVERS

# A shared machine can run at half speed for a second or two, so the runs must span longer.
_SECONDS = 5.0
_MOST_RUNS = 30


class Measurement(NamedTuple):
    """Wall-clock seconds, peak megabytes and the value. A run that was stopped has neither."""

    seconds: float
    megabytes: float | None = None
    value: float | None = None


def measure(solver: str, build: Callable[[], cl.CMDP], patience: float) -> Measurement:
    """Return the best time of the runs that fill five seconds. Stop after ``patience``."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(solver, build, theirs))
    process.start()
    theirs.close()
    try:
        ours.recv()
        return ours.recv() if ours.poll(patience) else Measurement(patience)
    finally:
        process.kill()
        process.join()


def _work(solver: str, build: Callable[[], cl.CMDP], pipe: Connection) -> None:
    times: list[float] = []
    while sum(times) < _SECONDS and len(times) < _MOST_RUNS:
        run = SOLVERS[solver](build())  # a fresh model each time, so that nothing is cached
        if not times:
            pipe.send("prepared")
        began = time.perf_counter()
        value = run()
        times.append(time.perf_counter() - began)
        del run
    unit = 1e6 if sys.platform == "darwin" else 1e6 / 1024
    pipe.send(
        Measurement(min(times), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit, value)
    )
