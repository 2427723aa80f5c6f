import csv
import json
from pathlib import Path

import pytest
from rich.cells import cell_len

import cmdp_lp as cl

HEADER = "state,action,next_state,probability,reward,fuel\n"


def test_the_paper_is_shown_whole_in_80_columns(run):
    code, out, err = run("solve paper")
    assert (code, err) == (0, "")
    assert max(map(len, out.splitlines())) <= 80
    assert out.isascii()
    for figure in ("4.17005858991", "0.25502624036", "0.6334", "0.6335", "0.4917935", "1.0307"):
        assert figure in out
    for words in ("LP route", "Lagrangian route", "gap", "Both routes ran", "User 4"):
        assert words in out
    assert "user 2, time to deadline 2, channel 2" in out


def test_json_of_the_paper_with_a_key_overridden(run):
    data = run("solve paper --json --set prediction=zero").data
    assert data["value"] == pytest.approx(3.981815380465984, abs=1e-12)
    assert data["constraints"]["resource"]["price"] == pytest.approx(0.264518034417049, abs=1e-9)
    assert data["cross_check"]["method"] == "lagrangian"
    [tie] = [row for row in data["policy"] if len(row["actions"]) > 1]
    assert tie["state"] == {"user": 1, "time_to_deadline": 1, "channel": 3}


@pytest.mark.parametrize(("method", "route"), [("lp", "LP"), ("lagrangian", "Lagrangian")])
def test_the_output_says_which_route_ran(run, method, route):
    assert f"Only the {route} route ran" in run(f"solve toy --method {method}").out


def test_the_subgradient_method_shows_its_trace(run):
    out = run("solve toy --method subgradient").out
    assert "Subgradient method" in out
    assert ["optimum", "1.5", "2", "0.25"] in [line.split() for line in out.splitlines()]


@pytest.mark.parametrize(
    ("flags", "value"),
    [
        ("", 6),
        ("--at-most fuel=3", 4),
        ("--at-most fuel=5/2", 3),
        ("--exactly fuel=2", 2),
        ("--at-least fuel=2 --at-most fuel=3", 4),
        ("--at-most fuel=3 --set at_most.fuel=2", 2),
        ("--set discount=0.9 --set discount=0.75", 12),
    ],
)
def test_a_bare_table_takes_its_question_from_flags(run, loops, flags, value):
    assert run(f"solve {loops} {flags} --json").data["value"] == pytest.approx(value)


def test_several_starts_and_ends(run):
    Path("t.csv").write_text(HEADER + "a=1,go,x,1,1,0\nb,go,y,1,5,0\n")
    question = "solve t.csv --json --criterion total --minimize reward --terminal x --terminal y"
    assert run(f"{question} --start a=1").data["value"] == 1
    assert run(f"{question} --start a=1=0.25 --start b=3/4").data["value"] == 4


def test_flags_change_a_problem_file_too(run):
    assert run("solve toy --at-most fuel=0.5 --json").data["value"] == pytest.approx(2)
    assert run("solve toy --minimize reward --json").data["value"] == 1
    assert run("solve maintenance --horizon 1 --json").data["value"] == 10


def test_exact_gives_fractions(run, loops):
    exact = run("solve two-state --exact --json").data["exact"]
    assert (exact["value"], exact["prices"]) == ("3/2", {"time_in_s1": "7"})
    out = run("solve two-state --exact").out
    assert all(words in out for words in ("Proved", "3/2", "3/4", "price 7"))
    assert max(map(len, out.splitlines())) <= 80
    typed = run(f"solve {loops} --at-most fuel=2.1 --exact --json").data["exact"]
    assert typed["value"] == "11/5"


def test_notes_go_to_standard_error_once(run):
    Path("t.csv").write_text(HEADER + "a,go,a,0.333,1,0\n" * 3)
    _, out, err = run("solve t.csv --discount 0.5 --start a --maximize reward")
    assert err.count("rescaled") == 1
    assert "rescaled" not in out


def test_labels_stay_text_and_fit(run):
    labels = ["[bold]x[/bold]", "[/]", ":smile:", "\x1b[2Ja", "two\nlines", "\u202ex", "界" * 90]
    with open("t.csv", "w", encoding="utf-8", newline="") as file:
        file.write(HEADER)
        csv.writer(file).writerows([label, label, label, 1, 1, 0] for label in labels)
    out = run("solve t.csv --discount 0.5 --maximize reward --start", labels[0]).out
    for shown in (*labels[:3], r"\x1b[2Ja", r"two\nlines", r"\u202ex"):
        assert shown in out
    assert out.count("界") == 180
    assert out.replace("\n", "").isprintable()
    assert max(map(cell_len, out.splitlines())) <= 80


def test_a_large_policy_is_abridged_to_the_states_most_visited(run):
    Path("t.csv").write_text(HEADER + "".join(f"s{i},go,s{i},1,1,0\n" for i in range(500)))
    out = run("solve t.csv --discount 0.5 --maximize reward --start s499 -o all.csv").out
    assert "s499" in out
    assert "1 of 500 states" in out
    assert "--json" in out
    assert len(Path("all.csv").read_text().splitlines()) == 501


def test_a_mixture_is_shown_with_its_weights(run):
    Path("t.csv").write_text(HEADER + "a,stay,a,1,1,1\na,leave,b,1,0,0\nb,rest,b,1,0,0\n")
    line = "solve t.csv --criterion average --start a --maximize reward --at-most fuel=0.25"
    rows = [row.split()[1:] for row in run(line).out.splitlines()]
    assert ["0.25", "a", "stay"] in rows
    assert ["0.75", "a", "leave"] in rows
    code, out, err = run(f"{line} -o policy.csv")
    assert (code, "Mixture" in out, ".json" in err) == (2, True, True)


def test_str_of_a_solution_is_what_the_command_prints(run):
    assert run("solve inventory").out == f"{cl.solve(cl.load('inventory'))}\n"


def test_reach_finds_the_least_budget(run):
    data = run("solve paper --set prediction=zero --reach 4.170058589906131 --json").data
    assert data["reach"]["bound"] == pytest.approx(6.7798685, abs=1e-7)
    assert "fuel <= 0.75." in run("solve toy --reach 2.5").out
    assert run("solve toy --reach 3.5").code == 3


def test_output_is_saved_beside_what_is_printed(run):
    printed = run("solve toy --json -o saved.json").data
    assert json.loads(Path("saved.json").read_text()) == printed


def test_the_problem_is_never_overwritten(run, loops):
    before = Path("loops.csv").read_text()
    Path("p.toml").write_text('kind = "table"\ntransitions = "loops.csv"\n')
    for line in (f"solve {loops}", "export p.toml", "sweep p.toml --vary discount=0.5"):
        code, _, err = run(f"{line} -o ./loops.csv")
        assert (code, "holds the problem" in err) == (2, True)
    assert Path("loops.csv").read_text() == before
