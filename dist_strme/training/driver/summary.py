"""The summary of a run that has ended."""

from typing import Any

from dist_strme.record import finite_or_none
from dist_strme.settings import CUSTOM
from dist_strme.training.events import (
    Finished,
    Started,
)
from dist_strme.training.job import Job


def summarise(
    job: Job, started: Started, finished: Finished, restarts: int, out: str | None
) -> dict[str, Any]:
    work, settings = finished.work, started.settings
    phases = {**work.seconds, "coordinator": max(finished.seconds - sum(work.seconds.values()), 0.0)}
    summary = {
        **vars(finished.scores),
        "passes": work.gradient_rows / finished.pass_rows if finished.pass_rows else None,
        "iterations": finished.iterations,
        "stop_reason": finished.stop.reason,
        "stop_message": finished.stop.message,
        "method": settings.method,
        "model": job.model.name,
        "loss": CUSTOM if callable(job.settings.loss) else settings.loss,
        "l2": settings.l2,
        "workers": started.workers,
        "sharded": started.sharded,
        "device": started.device,
        "dtype": settings.dtype,
        "restarts": restarts,
        "rows": started.rows,
        "test_rows": started.test_rows,
        "features": started.encoding.features,
        "parameters": started.parameters,
        "gradient_rows": work.gradient_rows,
        "loss_rows": work.loss_rows,
        "curvature_rows": work.curvature_rows,
        "collectives": finished.collectives,
        "bytes": finished.bytes,
        "micro_batch": started.micro_batch,
        "load_seconds": started.load_seconds,
        "train_seconds": finished.seconds,
        "phase_seconds": phases,
        "monitor_seconds": finished.other_seconds["monitoring"],
        "checkpoint_seconds": finished.other_seconds["checkpoints"],
        "out": out,
        **(finished.estimated or {}),
    }
    if finished.path is not None:
        summary["cv"] = finished.path.to_json()
    return {key: finite_or_none(value) for key, value in summary.items()}
