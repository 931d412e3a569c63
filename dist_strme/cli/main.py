"""The commands, their closing summary and their exit codes."""

import contextlib
import json
import os
import re
import shlex
import sys
import time
import traceback
from collections.abc import Iterator
from typing import Annotated, Any

import typer

from dist_strme.cli.options import GroupedHelp, given, with_settings
from dist_strme.errors import InputError, RunError
from dist_strme.settings import CHANGEABLE, READING, SPECS, Settings, read_config
from dist_strme.version import __version__

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)

Run = Annotated[str, typer.Argument(metavar="RUN", help="A run folder.")]
Json = Annotated[bool, typer.Option("--json", help="Print the summary as one JSON object.")]
OwnModel = Annotated[
    str | None,
    typer.Option(
        help="file.py:factory, if the run's model is your own code, or hf:FOLDER if its base has moved."
    ),
]


def _version(asked: bool) -> None:
    if asked:
        print(f"dist-strme {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print it.")
    ] = False,
) -> None:
    """Train PyTorch models with stochastic trust-region methods, on one process or many."""


@app.command(cls=GroupedHelp)
@with_settings(SPECS)
def train(
    data: Annotated[
        list[str],
        typer.Argument(
            metavar="DATA",
            help="A file, glob or folder, or one of "
            "digits, breast-cancer, mnist, fashion-mnist, cifar10, a9a, ijcnn1.",
        ),
    ],
    model: Annotated[
        str | None,
        typer.Option(help="linear (default), mlp, cnn, a torchvision name, hf:NAME or file.py:factory."),
    ] = None,
    test: Annotated[str | None, typer.Option(help="Test data. Default: the set's own test part.")] = None,
    config: Annotated[
        str | None, typer.Option(help="A TOML file of any of these settings. Flags win.")
    ] = None,
    out: Annotated[str | None, typer.Option(help="The run folder. Default: a new one in runs/.")] = None,
    as_json: Json = False,
    **flags: Any,
) -> None:
    """Train a model, and write a run folder."""
    if len(data) > 1:
        raise InputError(f"DATA is one argument, not {len(data)}. Put a glob in quotes, as in 'part-*.csv'.")
    values = (read_config(config) if config else {}) | given(
        flags | {"model": model, "test": test, "out": out}
    )
    model, test, out = values.pop("model", "linear"), values.pop("test", None), values.pop("out", None)
    settings = Settings.from_mapping(values)
    with _summarised(as_json) as outcome:
        from dist_strme import api
        from dist_strme.training.driver.observers import ProgressDisplay

        outcome |= api.train(
            model, data[0], test, settings, out or _new_folder(data[0]), None, ProgressDisplay()
        ).summary


@app.command(cls=GroupedHelp)
@with_settings(CHANGEABLE, defaults=False)
def resume(
    run: Run,
    model: OwnModel = None,
    data: Annotated[str | None, typer.Option(help="The same data, if it has moved.")] = None,
    test: Annotated[str | None, typer.Option(help="The test data, if it has moved.")] = None,
    as_json: Json = False,
    **flags: Any,
) -> None:
    """Go on from a run's newest checkpoint. Settings left out stay as they were; a budget is a new total."""
    with _summarised(as_json) as outcome:
        from dist_strme import api
        from dist_strme.training.driver.observers import ProgressDisplay

        outcome |= api.continue_run(run, model, data, test, given(flags), None, ProgressDisplay()).summary


@app.command()
@with_settings(READING)
def predict(
    run: Run,
    data: Annotated[str, typer.Argument(metavar="DATA", help="Rows to predict, with or without labels.")],
    out: Annotated[str | None, typer.Option(help="Write here, and not to standard output.")] = None,
    probabilities: Annotated[
        bool, typer.Option("--probabilities", "--proba", help="Write CSV, with a column for each class.")
    ] = False,
    model: OwnModel = None,
    max_new_tokens: Annotated[
        int | None, typer.Option(min=1, help="In a language model's answer. Default: 256.")
    ] = None,
    **flags: Any,
) -> None:
    """Write one prediction a line. If DATA has labels, also say how good they are."""
    Settings.from_mapping(given(flags))
    reading = given(flags | {"max_new_tokens": max_new_tokens})
    from dist_strme.api import load
    from dist_strme.cli.prediction import predict_to, refuse_overwriting

    refuse_overwriting(out, run, data)
    predict_to(load(run, model), data, out, probabilities, reading)


@app.command()
def export(
    run: Run,
    out: Annotated[str, typer.Argument(metavar="OUT", help="A new folder.")],
    merge: Annotated[bool, typer.Option("--merge", help="Fold a LoRA adapter into its base.")] = False,
    model: OwnModel = None,
) -> None:
    """Write the model for from_pretrained, or else as a torch.export program, and print the folder."""
    from dist_strme.api import load

    load(run, model).export(out, merge)
    print(out)


@app.command()
def report(
    runs: Annotated[list[str], typer.Argument(metavar="RUN...", help="Run folders; several are overlaid.")],
    out: Annotated[
        str | None, typer.Option(help="Default: report.html, in the run folder if there is only one.")
    ] = None,
) -> None:
    """Write an HTML page of plots, also of unfinished runs, and print its path."""
    from dist_strme.report import write_report

    print(write_report(runs, out))


@app.command()
@with_settings(("address", "workers", "device"))
def doctor(as_json: Json = False, **flags: Any) -> None:
    """Start workers, show where they are, check a small fit against one process, time the all-reduce."""
    settings = Settings.from_mapping(given(flags))
    from dist_strme.cli import doctor as examination

    findings = examination.doctor(settings.address, settings.workers, settings.device)
    if _is_first_rank():
        print(json.dumps(findings) if as_json else examination.describe(findings))
    if not findings["ok"]:
        raise typer.Exit(FAILED)


@contextlib.contextmanager
def _summarised(as_json: bool) -> Iterator[dict[str, Any]]:
    """Print the summary that the block fills in. What the user's own code prints goes to standard error."""
    summary: dict[str, Any] = {}
    with contextlib.redirect_stdout(sys.stderr):
        yield summary
    if _is_first_rank():
        print(json.dumps(summary) if as_json else describe(summary), flush=True)
    if summary["stop_reason"] == "interrupted":
        own = ["--model", summary["model"]] if ".py:" in summary["model"] else []
        print("Interrupted. To go on: dist-strme resume", shlex.join([summary["out"], *own]), file=sys.stderr)
        raise typer.Exit(INTERRUPTED)
    if summary["stop_reason"] == "diverged":
        raise RunError(
            f"The run diverged: {summary['stop_message']}. Its folder has the last finite weights."
        )


def _is_first_rank() -> bool:
    from dist_strme.launch.contract import Resources
    from dist_strme.launch.launcher import is_driver

    return is_driver(Resources())


def _new_folder(data: str) -> str:
    # A URL's query may hold a secret.
    file = os.path.basename(data.partition("?")[0].rstrip("/"))
    name = re.sub(r"[^\w-]+", "-", file.split(".")[0]).strip("-") or "run"
    return os.path.join("runs", f"{name}-{time.strftime('%Y%m%d-%H%M%S')}-{os.urandom(2).hex()}")


def run(arguments: list[str] | None = None) -> int:
    """The command's exit code."""
    try:
        app(arguments, prog_name="dist-strme")
    except SystemExit as ending:
        return ending.code if isinstance(ending.code, int) else FAILED
    except (InputError, RunError) as error:
        print(f"Error: {error}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except Exception:
        traceback.print_exc()
        return FAILED
    return 0


def main() -> None:
    sys.exit(run())


def describe(summary: dict[str, Any]) -> str:
    """The closing summary, for people."""
    from dist_strme.report.panels import PHASES

    scores = [f"objective {_number(summary['objective'], '.10g')}"]
    if summary["objective"] is None and summary.get("objective_estimate") is not None:
        scores = [f"estimated objective {summary['objective_estimate']:.4g}"]
    elif summary["objective"] is None and summary["stop_reason"] == "interrupted":
        scores = ["objective not computed"]
    if summary.get("l2") is not None:
        scores[0] += f" with l2 = {summary['l2']:.3g}"
    for key in ("train_accuracy", "test_accuracy"):
        if summary[key] is not None:
            scores.append(f"{key.replace('_', ' ')} {summary[key]:.2%}")
    if summary["test_accuracy"] is None and summary["test_loss"] is not None:
        scores.append(f"test loss {summary['test_loss']:.6g}")

    counts = [summary[f"{kind}_rows"] for kind in ("gradient", "loss", "curvature")]
    unit, scale = ("passes", summary["rows"]) if summary["rows"] else ("rows", 1)
    gradient, loss, curvature = (f"{count / scale:,.{1 if summary['rows'] else 0}f}" for count in counts)
    phases = ", ".join(
        f"{PHASES.get(name, name)} {value:.2f}" for name, value in summary["phase_seconds"].items()
    )
    used = f"{gradient} gradient, {loss} loss, {curvature} curvature"
    lines = {
        "Stopped": f"{summary['stop_reason']}: {summary['stop_message']}",
        "Result": ", ".join(scores),
        "Work": f"{summary['iterations']} iterations; {unit}: {used}",
        "Training": f"{summary['train_seconds']:.2f} s: {phases}",
        "Besides": f"loading {summary['load_seconds']:.2f} s, monitoring {summary['monitor_seconds']:.2f} s, "
        f"checkpoints {summary['checkpoint_seconds']:.2f} s",
        "Restarts": summary["restarts"],
        "Run": summary["out"],
    }
    return "\n".join(f"{name:<9} {text}" for name, text in lines.items() if text)


def _number(value: float | None, form: str) -> str:
    return "not finite" if value is None else format(value, form)
