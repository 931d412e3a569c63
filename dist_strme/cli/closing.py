"""The closing summary, for people."""

from typing import Any

_PHASES = {"gradient": "gradients", "trial": "trial points", "product": "Hessian products"}


def describe(summary: dict[str, Any]) -> str:
    scores = [f"objective {_number(summary['objective'], '.10g')}"]
    for key in ("train_accuracy", "test_accuracy"):
        if summary[key] is not None:
            scores.append(f"{key.replace('_', ' ')} {summary[key]:.2%}")
    if summary["test_accuracy"] is None and summary["test_loss"] is not None:
        scores.append(f"test loss {summary['test_loss']:.6g}")

    counts = [summary[f"{kind}_rows"] for kind in ("gradient", "loss", "curvature")]
    unit, scale = ("passes", summary["rows"]) if summary["rows"] else ("rows", 1)
    gradient, loss, curvature = (f"{count / scale:,.{1 if summary['rows'] else 0}f}" for count in counts)
    phases = ", ".join(
        f"{_PHASES.get(name, name)} {value:.2f}" for name, value in summary["phase_seconds"].items()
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
