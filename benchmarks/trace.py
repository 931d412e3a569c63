"""Draws the loss, μ, the ratio and the sample size over one run, for docs/how-it-works.md."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

import dist_strme
from benchmarks.race.tasks import TASKS

PANELS = {"loss": "loss of the sample", "mu": "μ", "ratio": "ratio ρ", "sample_size": "rows in the sample"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", nargs="?", choices=TASKS, default="gpt")
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "docs/figures/run.png")
    arguments = parser.parse_args()
    task = TASKS[arguments.task]()
    history = dist_strme.fit(task.start(0), task.train, loss=task.fit_loss, passes=task.passes).history

    figure = Figure(figsize=(12, 2.6), layout="constrained")
    for axes, (name, title) in zip(figure.subplots(1, len(PANELS)), PANELS.items(), strict=True):
        points = [(each.iteration, value) for each in history if (value := getattr(each, name)) is not None]
        axes.plot(*zip(*points, strict=True), "k.", markersize=2)
        axes.set(title=title, xlabel="iteration", ylim=(-0.5, 1.1) if name == "ratio" else (0, None))
        axes.grid(alpha=0.3)
    figure.savefig(arguments.out, dpi=100)


if __name__ == "__main__":
    main()
