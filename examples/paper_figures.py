"""What do Tables I to III and Figures 3 to 7 of the paper look like at the exact optimum?

Usage: python examples/paper_figures.py [FOLDER] [--step STEP]
The paper is Chen and Huang, arXiv 1712.05677. This needs the extra "plot".
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import cmdp_lp as cl
from formulations.timely_throughput import Channel, Scenario, TimelyThroughput, bounds

# The paper prints no prices. At these, the Bellman policy matches its tables in every cell.
TABLES = (("I", "zero", 0.2639616), ("II", "perfect", 0.2307136), ("III", "imperfect", 0.3084807))
STYLES = {"perfect": ("#009E73", "^"), "imperfect": ("#0072B2", "o"), "zero": ("#D55E00", "s")}
AXES = {
    "deadline": ("Deadline (slots)", range(2, 8)),
    "window": ("Prediction window (slots)", range(6)),
}
THROUGHPUT = "Weighted timely throughput"


def optimum(scenario: Scenario) -> float:
    return cl.solve(TimelyThroughput(scenario), method="lagrangian").value


def levels_at(model: TimelyThroughput, price: float) -> list[str]:
    """Describe the Bellman policy at a price, and list its levels for users 2 and 4."""
    found = model.bellman(np.array([1, -price, 0]))
    assert found is not None
    throughput, resource, _ = found.totals.sum(axis=0)
    level = {model.states[s]: model.actions.label(s, a) for s, a in enumerate(found.action)}
    lines = [f"price {price:.7f}: throughput {throughput:.4f}, resource {resource:.4f}"]
    for user in (2, 4):
        deadline = model.scenario.users[user - 1].deadline
        times = [t for t in range(len(level), 0, -1) if (user, t, 1) in level]
        headings = (f"{deadline}+{t - deadline}" if t > deadline else t for t in times)
        lines.append(f"  user {user:<4}" + "".join(f"{heading:>8}" for heading in headings))
        for channel in range(1, 5):
            cells = "".join(f"{level[user, time, channel]:8.4f}" for time in times)
            lines.append(f"  channel {channel}{cells}")
    return lines


def tables(paper: Scenario) -> str:
    lines = []
    for number, prediction, fitted in TABLES:
        model = TimelyThroughput(paper.replace(prediction=prediction))
        solution = cl.solve(model)
        lines += [f"Table {number}, {prediction} prediction, as printed", *levels_at(model, fitted)]
        lines += ["", f"Table {number} at the optimal price"]
        lines += levels_at(model, solution.prices["resource"])
        lines += [f"  randomizes: {tie.state} {tie.actions}" for tie in solution.randomized]
        lines.append("")
    return "\n".join(lines)


def line(axes: Axes, x: Sequence[float], y: Sequence[float], prediction: str) -> None:
    colour, marker = STYLES[prediction]
    axes.plot(x, y, color=colour, marker=marker, label=f"{prediction} prediction")


def throughputs(
    axes: Axes, paper: Scenario, key: str, predictions: Sequence[str]
) -> dict[str, list[float]]:
    """Plot the optimum against one key, and the paper's bounds on the imperfect case."""
    label, values = AXES[key]
    cases = [paper.replace(**{key: value}) for value in values]
    found = {p: [optimum(case.replace(prediction=p)) for case in cases] for p in predictions}
    for prediction, optima in found.items():
        line(axes, values, optima, prediction)
    lower, upper = zip(*map(bounds.throughput_bounds, cases), strict=True)
    axes.plot(values, upper, "--", color="0.3", label="upper bound, imperfect")
    axes.plot(values, lower, ":", color="0.3", label="lower bound, imperfect")
    axes.set(xlabel=label, ylabel=THROUGHPUT, xticks=values)
    axes.grid(alpha=0.3)
    return found


def gain_figure(paper: Scenario, key: str) -> Figure:
    """Figures 3 and 4: what prediction earns, and the budget that would earn it otherwise."""
    figure = Figure(figsize=(7.5, 6), layout="constrained")
    top, bottom = figure.subplots(2, height_ratios=(3, 2))
    found = throughputs(top, paper, key, list(STYLES))
    label, values = AXES[key]
    needed = []
    for value, target in zip(values, found["imperfect"], strict=True):
        blind = TimelyThroughput(paper.replace(prediction="zero", **{key: value}))
        needed.append(cl.least_limit(blind, target).used["resource"])
    line(bottom, values, [float(paper.budget)] * len(values), "imperfect")
    line(bottom, values, needed, "zero")
    bottom.set(xlabel=label, ylabel="Budget needed", xticks=values)
    bottom.grid(alpha=0.3)
    for axes in (top, bottom):
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure


def bounds_figure(paper: Scenario) -> Figure:
    """Figure 5: the bounds when the channel stays in its second state."""
    figure = Figure(figsize=(7.5, 3.6), layout="constrained")
    steady = paper.replace(channel=Channel(transition=[[1]], noise=[2]))
    for axes, key in zip(figure.subplots(1, 2), AXES, strict=True):
        throughputs(axes, steady, key, ["imperfect"])
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def accuracy_map(paper: Scenario) -> Figure:
    """Figure 6, as contours, over every p and q that the users' arrival rates allow."""
    hits, misses = np.linspace(0.7, 1, 9), np.linspace(0, 0.3, 9)
    values = [
        [optimum(paper.replace(true_positive=p, false_negative=q)) for p in hits] for q in misses
    ]
    figure = Figure(figsize=(6, 4.5), layout="constrained")
    axes = figure.subplots()
    figure.colorbar(axes.contourf(hits, misses, values, levels=12), label=THROUGHPUT)
    axes.set(xlabel="True-positive rate p", ylabel="False-negative rate q")
    return figure


def accuracy_figure(paper: Scenario) -> Figure:
    """Figure 7: one error rate at a time."""
    figure = Figure(figsize=(7.5, 3.3), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    hits, misses = np.linspace(0.75, 0.95, 5).tolist(), np.linspace(0.05, 0.25, 5).tolist()
    by_hit = [optimum(paper.replace(true_positive=p, false_negative=0)) for p in hits]
    line(left, hits, by_hit, "imperfect")
    line(right, misses, [optimum(paper.replace(false_negative=q)) for q in misses], "imperfect")
    left.set(xlabel="True-positive rate p, with q = 0", ylabel=THROUGHPUT)
    right.set(xlabel="False-negative rate q, with p = 0.8")
    for axes in (left, right):
        axes.grid(alpha=0.3)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description="Regenerate the paper's tables and figures.")
    parser.add_argument("folder", nargs="?", type=Path, default=Path("paper-figures"))
    parser.add_argument("--step", default="0.0001", help="between levels; coarser is faster")
    options = parser.parse_args()
    try:
        model = cl.load("paper", overrides={"levels.step": options.step})
        options.folder.mkdir(parents=True, exist_ok=True)
    except (cl.InputError, OSError) as error:
        parser.error(str(error))
    assert isinstance(model, TimelyThroughput)
    paper = model.scenario
    text = tables(paper)
    print(text)
    (options.folder / "tables.txt").write_text(text, encoding="utf-8")
    figures = {
        "figure-3-deadline": gain_figure(paper, "deadline"),
        "figure-4-window": gain_figure(paper, "window"),
        "figure-5-bounds": bounds_figure(paper),
        "figure-6-accuracy": accuracy_map(paper),
        "figure-7-error-rates": accuracy_figure(paper),
    }
    for name, figure in figures.items():
        figure.savefig(options.folder / f"{name}.png", dpi=110)
    print(f"Wrote tables.txt and {len(figures)} figures to {options.folder}")


if __name__ == "__main__":
    main()
