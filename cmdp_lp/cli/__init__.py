"""The ``cmdp-lp`` command. Each subcommand imports what it needs, so that help comes quickly."""

from cmdp_lp.cli.running import main

__all__ = ["main"]
