"""Read Storm's explicit DRN format, for MDPs and Markov chains.

A header of ``@`` sections comes first. After ``@model``, a line ``state 0 [rewards] labels``
is followed by lines ``action name [rewards]``, each with its lines ``next state : probability``.
An action earns its own reward and its state's.
"""

from __future__ import annotations

import io
import json
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from cmdp_lp.errors import InputError, some, suggestion
from cmdp_lp.files.fields import Fields
from cmdp_lp.files.matching import StateNames
from cmdp_lp.files.table_question import (
    criterion_name,
    named_quantities,
    read_question,
    terminal_names,
)
from cmdp_lp.files.text import Content, any_text
from cmdp_lp.model.cmdp import CMDP, from_outcomes
from cmdp_lp.model.numbers import Number, to_float, to_fraction
from cmdp_lp.model.table import Outcomes

OUR_COMMENT = "// cmdp-lp "
"""Begins the comment in which an export keeps, as JSON, the labels and the start."""

_STATE = re.compile(r"state\s+(\d{1,15})(?:\s*\[([^\]]*)\])?(\s[^\[\]]*)?")
_ACTION = re.compile(r"action\s+([^\[\]]+)(?:\[([^\]]*)\])?")
_OUTCOME = re.compile(r"(\d{1,15})\s*:\s*(\S.*)")
_LABEL = re.compile(r'"([^"]*)"|(\S+)')


def drn_model(content: Content, fields: Fields) -> CMDP:
    """Return the file's model with the question in ``fields``."""
    file = _File(content)
    states, origin = file.states_and_origin()
    ends = _terminal(file, states, fields)
    outcomes = file.outcomes(states, ends, named_quantities(fields))
    quantities = [*outcomes.per_pair, *outcomes.per_outcome]
    question = read_question(fields, states, quantities, origin)
    return from_outcomes(outcomes, [states[end] for end in ends], question)


def _terminal(file: _File, states: Sequence[Hashable], fields: Fields) -> set[int]:
    ends = set(file.labels.get("terminal", [])) if file.kept else set()
    if "terminal" not in fields and not file.kept and criterion_name(fields) == "total":
        return file.idle_states()
    state, numbers = StateNames(states), {label: n for n, label in enumerate(states)}
    for name in terminal_names(fields):
        if isinstance(name, Hashable) and state(name) in numbers:
            ends.add(numbers[state(name)])
        elif str(name) in file.labels:
            ends.update(file.labels[str(name)])
        else:
            raise InputError(
                f"terminal: there is no state or label {name!r}.{suggestion(name, file.labels)} "
                f"The labels are {some(map(repr, file.labels))}."
            )
    return {end for end in ends if end < len(states)}


class _File:
    """The lists of one file, with its numbers as typed. ``kept`` is the JSON of ``OUR_COMMENT``."""

    def __init__(self, content: Content) -> None:
        self.name = content.name
        self.kept: dict[str, Any] = {}
        self.size = 0
        self.labels: dict[str, list[int]] = defaultdict(list)
        self.state: list[int] = []
        self.action: list[str] = []
        self.amounts: list[list[Number]] = []
        self.rows: list[tuple[int, int, int]] = []  # each outcome's pair, next state and line
        self.probability: list[str] = []
        lines = enumerate(map(str.strip, io.StringIO(any_text(content)[0], newline=None)), 1)
        header = self._read_header(lines)
        self.rewards = " ".join(header.get("reward_models", [])).split()
        self._read_body(lines)
        self._check(header)

    def _read_header(self, lines: Iterator[tuple[int, str]]) -> dict[str, list[str]]:
        header: dict[str, list[str]] = {}
        section: list[str] = []
        for number, line in lines:
            if line.startswith(OUR_COMMENT):
                self.kept = _kept(line.removeprefix(OUR_COMMENT), f"{self.name}, line {number}")
            elif line.startswith("@"):
                key, _, value = line[1:].partition(":")
                section = header[key.strip()] = value.split()
                if "model" in header:
                    break
            elif line and not line.startswith("//"):
                section.append(line)
        if "model" not in header or "type" not in header:
            raise InputError(f"{self.name}: a DRN file needs the lines @type and @model.")
        kind = " ".join(header["type"])
        if kind.upper() not in ("MDP", "DTMC"):
            raise InputError(f"{self.name}: the @type must be MDP or DTMC, not {kind!r}.")
        value_type = "".join(header.get("value_type", []))
        if header.get("parameters") or header.get("placeholders") or "interval" in value_type:
            raise InputError(
                f"{self.name}: the model has parameters or intervals. Export it with numbers."
            )
        return header

    def _read_body(self, lines: Iterator[tuple[int, str]]) -> None:
        of_state: list[Number] = []
        for number, line in lines:
            if not line or line.startswith("//"):
                continue
            if (found := _OUTCOME.fullmatch(line)) and self.state[-1:] == [self.size - 1]:
                self.rows.append((len(self.state) - 1, int(found[1]), number))
                self.probability.append(found[2])
                continue
            place = f"{self.name}, line {number}"
            if (found := _ACTION.fullmatch(line)) and self.size:
                self.state.append(self.size - 1)
                self.action.append(found[1].strip())
                self.amounts.append(list(map(_sum, of_state, self._rewards(found[2], place))))
            elif (found := _STATE.fullmatch(line)) and int(found[1]) == self.size:
                of_state = self._rewards(found[2], place)
                for quoted, bare in _LABEL.findall(found[3] or ""):
                    self.labels[quoted or bare].append(self.size)
                self.size += 1
            else:
                raise InputError(
                    f"{place}: {line[:60]!r} is out of place. Expected are 'state {self.size}', "
                    "under a state 'action NAME', and under an action 'STATE : PROBABILITY'."
                )

    def _rewards(self, text: str | None, place: str) -> list[Number]:
        if text is None or not text.strip():
            return [0] * max(len(self.rewards), 1)
        cells = text.split(",")
        if len(cells) == 1 and not self.rewards:
            self.rewards = ["reward"]  # PRISM allows one reward structure without a name
        if len(cells) != len(self.rewards):
            raise InputError(
                f"{place}: there are {len(cells)} rewards, but @reward_models names "
                f"{len(self.rewards)}. Give every reward model a name and a number."
            )
        return [cell if to_float(cell, f"{place}: a reward") else 0 for cell in cells]

    def _check(self, header: dict[str, list[str]]) -> None:
        for key, count in (("nr_states", self.size), ("nr_choices", len(self.state))):
            if header.get(key, [str(count)]) != [str(count)]:
                raise InputError(
                    f"{self.name}: @{key} is {' '.join(header[key])}, but the file has {count}. "
                    "If it was cut short, export it again."
                )
        if not self.rows:
            raise InputError(f"{self.name}: there are no transitions under @model.")
        for _, target, line in self.rows:
            if target >= self.size:
                raise InputError(f"{self.name}, line {line}: there is no state {target}.")
        if len(set(self.rewards)) < len(self.rewards):
            raise InputError(f"{self.name}: two reward models have one name. Rename one.")

    def states_and_origin(self) -> tuple[Sequence[Hashable], dict[str, Any]]:
        """Return the states' labels, and the start if the file settles it."""
        if not self.kept:
            initial = self.labels.get("init", [])
            return range(self.size), {"start": initial[0]} if len(initial) == 1 else {}
        states = self.kept["states"]
        if self.size != len(states) + len(self.labels.get("before_start", [])):
            raise InputError(f"{self.name}: the states have changed. Remove the cmdp-lp comment.")
        return states, {k: dict(self.kept[k]) for k in ("start", "arrivals") if k in self.kept}

    def idle_states(self) -> set[int]:
        """Return the states that can only stay where they are and earn nothing."""
        leaving = {self.state[pair] for pair, target, _ in self.rows if target != self.state[pair]}
        earning = {state for state, own in zip(self.state, self.amounts, strict=True) if any(own)}
        return set(range(self.size)) - leaving - earning

    def outcomes(
        self, states: Sequence[Hashable], ends: Collection[int], named: Collection[str]
    ) -> Outcomes:
        """Return the outcomes outside ``ends``, with the ``named`` quantities that count labels."""
        owner, (pair, target, line) = np.array(self.state), np.array(self.rows).T
        keep = (owner < len(states)) & ~np.isin(owner, list(ends))
        pairs, rows = np.flatnonzero(keep).tolist(), np.flatnonzero(keep[pair])
        for row in rows[target[rows] >= len(states)][:1]:
            raise InputError(f"{self.name}, line {line[row]}: no action may lead to that state.")
        names = [self.kept.get("quantities", {}).get(name, name) for name in self.rewards]
        per_outcome = {}
        for name in named:
            way, _, label = name.partition(":")
            if name not in names and way in ("in", "enters") and label in self.labels:
                here, there = (np.isin(s[rows], self.labels[label]) for s in (owner[pair], target))
                per_outcome[name] = (here if way == "in" else there & ~here).astype(int)
        if not names and not per_outcome:
            raise InputError(
                f"{self.name}: there are no reward models. Name a quantity in:LABEL or "
                f"enters:LABEL, with one of the labels {some(map(repr, self.labels))}."
            )
        actions = self._action_labels()
        return Outcomes(
            states=states,
            state=owner[keep],
            action=[actions[i] for i in pairs],
            pair=(np.cumsum(keep) - 1)[pair[rows]],
            next_state=target[rows],
            probability=[self.probability[row] for row in rows.tolist()],
            per_pair={name: [self.amounts[i][k] for i in pairs] for k, name in enumerate(names)},
            per_outcome=per_outcome,
            place=lambda j: f"{self.name}, line {line[rows[j]]}",
        )

    def _action_labels(self) -> list[Hashable]:
        """Name each action as the file does, with its place in its state if that is not enough."""
        uses = Counter(zip(self.state, self.action, strict=True))
        first: dict[int, int] = {}
        labels: list[Hashable] = []
        for pair, (state, name) in enumerate(zip(self.state, self.action, strict=True)):
            place = pair - first.setdefault(state, pair)
            if name in ("__NOLABEL__", str(place)):
                labels.append(place)
            elif uses[state, name] > 1:
                labels.append(f"{name}#{place}")
            else:
                labels.append(self.kept.get("actions", {}).get(name, name))
        return labels


def _sum(first: Number, second: Number) -> Number:
    return to_fraction(first) + to_fraction(second) if first and second else first or second


def _kept(text: str, place: str) -> dict[str, Any]:
    try:
        kept = json.loads(text)
        sound = (
            isinstance(kept["states"], list)
            and len(set(kept["states"])) == len(kept["states"]) > 0
            and all(isinstance(label, Hashable) for label in kept["actions"].values())
            and all(isinstance(name, str) for name in kept["quantities"].values())
            and len([dict(kept[key]) for key in ("start", "arrivals") if key in kept]) == 1
        )
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        sound = False
    if not sound:
        raise InputError(f"{place}: this comment, which holds the labels, is damaged. Remove it.")
    return kept
