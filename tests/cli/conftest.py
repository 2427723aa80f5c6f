import json
from typing import NamedTuple

import pytest

from cmdp_lp.cli import main


def refuse_constant(name):
    raise AssertionError(f"{name} is not JSON")


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def data(self):
        return json.loads(self.out, parse_constant=refuse_constant)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run the command in an empty folder. Text is split at spaces, and further words are not."""
    monkeypatch.chdir(tmp_path)

    def command(line, *more):
        code = main([*line.split(), *more])
        outcome = Outcome(code, *capsys.readouterr())
        assert "unexpectedly" not in outcome.err, outcome.err
        return outcome

    return command


@pytest.fixture
def loops(tmp_path):
    """One state with two loops. Discounted by 0.5 with 3 fuel, it earns 4 at a price of 2."""
    path = tmp_path / "loops.csv"
    path.write_text(
        "state,action,next_state,probability,reward,fuel\n01,slow,01,1,1,1\n01,fast,01,1,3,2\n"
    )
    return "loops.csv --discount 0.5 --start 01 --maximize reward"
