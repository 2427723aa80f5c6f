"""A small table, and a way to compare models whatever their order."""

import cmdp_lp as cl

MACHINE = """\
state,action,next_state,probability,reward,fuel
good,run,good,0.75,1250.5,0
good,run,worn,0.25,-10,0.125
worn,run,worn,0.7,6,1.5
worn,run,scrapped,0.3,2000,0
worn,service,good,1,-1.25,2
"""
QUESTION = {
    "discount": "0.9",
    "start": "good",
    "terminal": ["scrapped"],
    "maximize": "reward",
    "at_most.fuel": 3,
}
AWKWARD = [
    "=1+1",
    "'=1+1",
    "+SUM(A1)",
    "-2+3",
    "@x",
    'say "hi", twice',
    "two\nlines",
    "a\r\nb",
    "semi;=1",
    "<b>&amp;",
    "[red]x",
    "état 状态",
    "NA",
    "01",
    "1",
    "1.0",
]


def load_text(folder, text, name="machine.csv", encoding="utf-8", **changes):
    path = folder / name
    path.write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
    return cl.load(path, overrides=QUESTION | changes)


def content(model):
    """Return every pair's exact transitions and amounts under its labels."""
    found = {}
    for state, label in enumerate(model.states):
        for action in range(model.actions.counts[state]):
            pair = model.actions.exact(state, action)
            found[label, model.actions.label(state, action)] = (
                {model.states[to]: chance for to, chance in pair.transition.items()},
                {model.quantities[k]: amount for k, amount in pair.quantities.items()},
            )
    return found


def ring(labels, quantity="reward"):
    """Return a model in which the labels name both the states and the paying actions."""
    rows = []
    for state, to in zip(labels, [*labels[1:], labels[0]], strict=True):
        rows.append({"state": state, "action": to, "next_state": to, quantity: 2, "cost": 1})
        rows.append({"state": state, "action": "stay", "next_state": state, quantity: 1})
    return cl.CMDP.from_transitions(
        [row | {"probability": 1} for row in rows],
        start=labels[0],
        criterion=cl.Discounted(0.5),
        maximize=quantity,
        at_most={"cost": 1.25},
    )
