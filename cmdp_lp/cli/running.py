"""Run a command, and turn every way in which it can end into a message and an exit code."""

from __future__ import annotations

import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from cmdp_lp.cli import streams
from cmdp_lp.errors import CMDPError, InputError

_CLOSED_PIPE = 141
"""What a shell reports for a process that SIGPIPE ended. Other signals give 128 + their number."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run ``cmdp-lp`` with these arguments, by default the process's, and return the exit code."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    streams.prepare()
    with _stop_signals() as received, warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: streams.tell(f"Warning: {message}")
        try:
            return _run(arguments)
        except BrokenPipeError:
            streams.abandon_output()
            return _CLOSED_PIPE
        except (KeyboardInterrupt, Exception) as error:
            if os.environ.get("CMDP_LP_TRACEBACK"):
                raise
            # Libraries may turn an interrupt into an error of their own, as imports do.
            stopped = bool(received) or isinstance(error, KeyboardInterrupt)
            failure = _Stopped(*received[:1]) if stopped else _as_ours(error)
            return _report(failure, getattr(error, "__notes__", []), "--json" in arguments)


def _run(arguments: list[str]) -> int:
    import typer

    from cmdp_lp.cli.app import app

    command = typer.main.get_command(app)
    try:
        with command.make_context("cmdp-lp", arguments[:] or ["--help"]) as context:
            command.invoke(context)
    except typer.Exit as stop:
        return stop.exit_code
    return 0


class _Stopped(CMDPError):
    status = "interrupted"

    def __init__(self, number: int = signal.SIGINT) -> None:
        super().__init__("Interrupted.")
        self.exit_code = 128 + number

    def details(self) -> dict[str, Any]:
        return {}


def _as_ours(error: BaseException) -> CMDPError:
    if isinstance(error, CMDPError):
        return error
    # Typer's usage errors have no public base class that all of its versions share.
    if hasattr(error, "format_message"):
        command = getattr(getattr(error, "ctx", None), "command_path", "cmdp-lp")
        return InputError(f"{error.format_message()}\nSee: {command} --help")
    if isinstance(error, MemoryError):
        return CMDPError(
            "Memory ran out. Try --method lagrangian, which needs the least, fewer --jobs, or a "
            "smaller model."
        )
    return CMDPError(
        f"cmdp-lp failed unexpectedly ({type(error).__name__}: {error}).\n"
        "To see where, set the environment variable CMDP_LP_TRACEBACK=1 and run it again."
    )


def _report(error: CMDPError, notes: Sequence[str], as_json: bool) -> int:
    message = "\n".join([str(error), *notes])
    streams.tell(message if isinstance(error, _Stopped) else f"Error: {message}")
    if as_json:
        data = {"format": 1, "status": error.status, "message": message, "details": error.details()}
        try:
            streams.show_json(data)
        except (BrokenPipeError, CMDPError):
            streams.abandon_output()
    return error.exit_code


@contextmanager
def _stop_signals() -> Iterator[list[int]]:
    """Let Ctrl-C and a polite kill both unwind the stack, so that scratch files are removed."""
    received: list[int] = []

    def stop(number: int, frame: object) -> None:
        received.append(number)
        raise KeyboardInterrupt

    before = {}
    if threading.current_thread() is threading.main_thread():
        heeded = (
            n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) != signal.SIG_IGN
        )
        before = {number: signal.signal(number, stop) for number in heeded}
    try:
        yield received
    finally:
        for number, handler in before.items():
            with suppress(TypeError):  # a handler that was not set from Python cannot be put back
                signal.signal(number, handler)
