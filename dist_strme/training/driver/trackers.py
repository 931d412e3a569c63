"""Sends a run's records to TensorBoard, Weights & Biases and MLflow."""

import importlib.util
import json
import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from dist_strme.errors import HIDDEN, InputError, without_secrets
from dist_strme.record import Record
from dist_strme.runs.storage import Storage
from dist_strme.settings import Settings
from dist_strme.training.driver.observers import Observer
from dist_strme.training.events import Started

_SECRET_VARIABLE = re.compile(r"(WANDB|MLFLOW|DATABRICKS)_\w*(KEY|TOKEN|PASSWORD|SECRET)")
_MLFLOW_SECONDS = 5.0


def require_trackers(settings: Settings, out: object) -> None:
    for name in _names(settings):
        if name == "tensorboard" and out is None:
            raise InputError("tensorboard writes into the run folder, so it needs out to name one.")
        if importlib.util.find_spec(name) is None:
            raise InputError(f"{name} needs its package: pip install 'dist-strme[{name}]'.")


def trackers(settings: Settings, storage: Storage | None, warn: Callable[[str], None]) -> list[Observer]:
    names = _names(settings)
    found: list[Observer] = [kind(storage, warn) for kind in (WeightsAndBiases, MLflow) if kind.name in names]
    if storage is not None and "tensorboard" in names:
        found.append(TensorBoard(storage.path("tensorboard")))
    return found


def _names(settings: Settings) -> list[str]:
    return [*settings.track, *["tensorboard"] * settings.tensorboard]


def _scalars(record: Record) -> dict[str, float]:
    values = record.to_json()
    values |= {f"metrics/{name}": value for name, value in values.pop("metrics", {}).items()}
    return {name: float(value) for name, value in values.items() if value is not None and name != "iteration"}


class TensorBoard(Observer):
    def __init__(self, folder: str) -> None:
        self._folder = folder
        self._writer: Any = None

    def started(self, started: Started, history: list[Record]) -> None:
        from torch.utils.tensorboard import SummaryWriter

        self.close()
        # Hides the iterations after the checkpoint, which are about to be made again.
        self._writer = SummaryWriter(self._folder, purge_step=started.iteration + 1)

    def recorded(self, record: Record) -> None:
        for name, value in _scalars(record).items():
            self._writer.add_scalar(name, value, record.iteration)

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()


class _Service(Observer):
    """A tracking service. The run folder keeps only the id of the service's run, which a resume continues.

    A service that cannot be reached at the start is an error. A later failure only causes a warning.
    """

    name: str

    def __init__(self, storage: Storage | None, warn: Callable[[str], None]) -> None:
        self._storage, self._warn = storage, warn
        self._opened = self._warned = self._finished = False

    def started(self, started: Started, history: list[Record]) -> None:
        if self._opened:
            return
        storage, file = self._storage, f"{self.name}.id"
        known = (storage.read(file) or b"").decode().strip() if storage else ""
        title = storage and without_secrets(storage.location).rstrip("/").rpartition("/")[2]
        settings = {
            name: without_secrets(value) if isinstance(value, str) else value
            for name, value in started.settings.to_json().items()
            if value not in (None, [])
        }
        try:
            identifier = self._open(known or None, title or None, settings)
        except Exception as error:
            raise InputError(f"Cannot start a run in {self.name}: {_described(error)}") from None
        self._opened = True
        if storage is not None and identifier not in (None, known):
            storage.write(file, str(identifier).encode())

    def recorded(self, record: Record) -> None:
        with self._surviving():
            self._log(record.iteration, _scalars(record))

    def finished(self) -> None:
        self._finished = True

    def close(self) -> None:
        if self._opened:
            with self._surviving():
                self._end()

    @contextmanager
    def _surviving(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self._warned:
                self._warned = True
                self._warn(f"Training goes on, but {self.name} misses records: {_described(error)}")

    def _open(self, known: str | None, title: str | None, settings: dict[str, Any]) -> str | None:
        """Returns the run's id, or None if the caller had a run open, which is used and left open."""
        raise NotImplementedError

    def _log(self, iteration: int, scalars: dict[str, float]) -> None:
        raise NotImplementedError

    def _end(self) -> None:
        raise NotImplementedError


class WeightsAndBiases(_Service):
    name = "wandb"

    def _open(self, known: str | None, title: str | None, settings: dict[str, Any]) -> str | None:
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        import wandb

        self._own = wandb.run is None
        # The command line and the terminal may show a signed URL, so neither is captured.
        private = wandb.Settings(console="off", x_disable_meta=True, disable_git=True)
        self._run = wandb.run or wandb.init(
            project=os.environ.get("WANDB_PROJECT", "dist-strme"),
            name=os.environ.get("WANDB_NAME", title),
            id=known,
            resume="allow" if known else None,
            settings=private,
        )
        self._run.config.update(settings, allow_val_change=True)
        # Plot against the iteration: it goes back after a restart, and wandb's own step cannot.
        for name in (*Record.__dataclass_fields__.keys() - {"iteration", "metrics"}, "metrics/*"):
            self._run.define_metric(name, step_metric="iteration")
        return self._run.id if self._own else None

    def _log(self, iteration: int, scalars: dict[str, float]) -> None:
        self._run.log(scalars | {"iteration": iteration})

    def _end(self) -> None:
        if self._own:
            self._run.finish(exit_code=0 if self._finished else 1)


class MLflow(_Service):
    name = "mlflow"

    def _open(self, known: str | None, title: str | None, settings: dict[str, Any]) -> str | None:
        os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
        # Without a server, a folder is the only store that mlflow-skinny has.
        os.environ.setdefault("MLFLOW_ALLOW_FILE_STORE", "true")
        import mlflow

        bare = not mlflow.is_tracking_uri_set() and importlib.util.find_spec("alembic") is None
        self._client = client = mlflow.MlflowClient(os.path.abspath("mlruns") if bare else None)
        self._waiting: list[Any] = []
        self._sent_at, active = time.monotonic(), mlflow.active_run()
        self._own = active is None
        if active is not None:
            run = active
        elif known is not None:
            run = client.get_run(known)
            client.update_run(known, "RUNNING")
        else:
            name = os.environ.get("MLFLOW_EXPERIMENT_NAME", "dist-strme")
            found = client.get_experiment_by_name(name)
            experiment = found.experiment_id if found else client.create_experiment(name)
            run = client.create_run(experiment, run_name=title)
        self._id = run.info.run_id
        # MLflow cannot change a logged parameter, so a resumed run's new budget is not sent.
        logged = client.get_run(self._id).data.params
        new = {name: value for name, value in settings.items() if name not in logged}
        texts = {name: value if isinstance(value, str) else json.dumps(value) for name, value in new.items()}
        client.log_batch(self._id, params=[mlflow.entities.Param(*pair) for pair in texts.items()])
        return self._id if self._own else None

    def _log(self, iteration: int, scalars: dict[str, float]) -> None:
        from mlflow.entities import Metric

        now = int(time.time() * 1000)
        for name, value in scalars.items():
            self._waiting.append(Metric(re.sub(r"[^\w\-. /]", "_", name), value, now, iteration))
        if time.monotonic() - self._sent_at >= _MLFLOW_SECONDS and not self._warned:
            self._send()

    def _send(self) -> None:
        """After a failure the metrics are kept and retried only at the end, since a try may take minutes."""
        self._client.log_batch(self._id, self._waiting)
        self._waiting, self._sent_at = [], time.monotonic()

    def _end(self) -> None:
        self._send()
        if self._own:
            self._client.set_terminated(self._id, "FINISHED" if self._finished else "FAILED")


def _described(error: Exception) -> str:
    text = without_secrets(f"{type(error).__name__}: {error}")
    for name, value in os.environ.items():
        if value and _SECRET_VARIABLE.fullmatch(name):
            text = text.replace(value, HIDDEN)
    return text
