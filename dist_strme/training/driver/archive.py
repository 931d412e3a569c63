"""Writes a run into its folder as it goes, and reads back what its model and settings were."""

import uuid
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from dist_strme.errors import InputError
from dist_strme.launch.signals import is_restart, is_scheduled
from dist_strme.models.blueprint import Blueprint, is_factory
from dist_strme.record import Record
from dist_strme.runs import checkpoint
from dist_strme.runs.checkpoint import StoredShard
from dist_strme.runs.folder import RunFolder
from dist_strme.runs.metadata import HISTORY, MANIFEST, WEIGHTS, HistoryWriter, Manifest
from dist_strme.runs.shard_files import ShardFile
from dist_strme.runs.spool import WeightsFile
from dist_strme.runs.writer import CheckpointWriter
from dist_strme.settings import CHANGEABLE, CODE, CUSTOM, Settings
from dist_strme.training.events import Started


class Archive:
    """Whenever the process dies, the history reaches at least as far as the newest checkpoint.

    Nothing is written before ``started``, so a run that is refused leaves the folder as it was.
    """

    def __init__(
        self, folder: RunFolder, manifest: Manifest, on_start: Callable[[], None] = lambda: None
    ) -> None:
        self.folder, self.manifest, self._on_start = folder, manifest, on_start
        folder.run_id = manifest.run_id = manifest.run_id or uuid.uuid4().hex
        self._history: HistoryWriter | None = None
        self.checkpoints = CheckpointWriter(folder)

    def started(self, started: Started, history: list[Record], restarts: int) -> None:
        self.checkpoints.wait()
        self._on_start()
        self.folder.tidy()
        manifest = self.manifest
        code = {name: value for name, value in manifest.settings.items() if value == CUSTOM}
        manifest.settings = started.settings.to_json() | code
        manifest.outputs, manifest.fingerprint = started.outputs, started.fingerprint
        manifest.encoding, manifest.notes = started.encoding.to_json(), manifest.notes or started.notes
        manifest.restarts, manifest.summary = restarts, None
        manifest.write(self.folder.storage)
        self._close_history()
        self._history = HistoryWriter(self.folder.storage, history)

    def recorded(self, record: Record) -> None:
        assert self._history is not None
        self._history.append(record)
        self.checkpoints.check()

    def checkpoint(self, serial: int, content: bytes) -> None:
        assert self._history is not None
        self.checkpoints.write(serial, content, first=self._history.sync)

    def adopt(self, content: bytes, staged: list[ShardFile]) -> list[StoredShard]:
        """Write a checkpoint whose shards the ranks have put on the disk. Returns them by their new names."""
        assert self._history is not None
        self.checkpoints.wait()
        self._history.sync()
        listed = self.folder.write_checkpoint(content, staged)
        return [ShardFile(staged[0].path.with_name(name), digest) for name, digest in listed.items()]

    def finished(
        self, weights: dict[str, Tensor] | WeightsFile, ties: dict[str, str], summary: dict[str, Any]
    ) -> None:
        manifest = self.manifest
        if summary["iterations"] < (earlier := manifest.weights_iteration or 0):
            self.folder.copy_weights(_kept_weights(earlier))
        manifest.weights_sha256 = self.folder.write_weights(weights, ties)
        manifest.summary, manifest.weights_iteration = summary, summary["iterations"]
        manifest.write(self.folder.storage)

    def close(self) -> None:
        try:
            self.checkpoints.close()
        finally:
            if self._history is not None:
                self.folder.sweep()
            self._close_history()

    def _close_history(self) -> None:
        if self._history is not None:
            self._history.close()


_BUDGETS = ("passes", "max_time", "max_iterations", "max_rows")
_CODE = ("loss", *CODE)


def _kept_weights(iteration: int) -> str:
    return f"model-iteration-{iteration}.safetensors"


def starting_point(
    folder: RunFolder, manifest: Manifest, warn: Callable[[str], None]
) -> tuple[bytes | None, list[StoredShard]]:
    """The checkpoint to resume from, and its shards. Refuses to start from scratch over a finished model."""
    newest, shards = folder.read_checkpoint(manifest.run_id, warn)
    location, has_model = folder.storage.location, WEIGHTS in folder.storage.names()
    if newest is None:
        if has_model:
            raise InputError(
                f"{location} has no checkpoints left, so resuming would start again and replace its model. "
                "Put them back, or train on from the weights with dist_strme.fit(dist_strme.load(run).model, "
                "data, out=another_folder)."
            )
        if folder.storage.read(HISTORY):
            warn(f"{location} has no checkpoints left, so the run starts again.")
    elif has_model and (ended := manifest.weights_iteration):
        reached = checkpoint.decode(newest, torch.device("cpu"))["tally"]["iterations"]
        if reached < ended:
            warn(
                f"The model in {location} is from iteration {ended}, but the newest whole checkpoint is from "
                f"iteration {reached}, and the run goes on from there. If it ends before iteration {ended}, "
                f"that model is kept as {_kept_weights(ended)}."
            )
    return newest, shards


def model_of(manifest: Manifest, given: Any) -> Blueprint:
    """Code that the folder names is never run: the user has to pass it again."""
    if given is not None:
        model = Blueprint.of(given)
        moved = model.name.startswith("hf:") and manifest.model.startswith("hf:")
        if not model.is_users and not moved and model.name != manifest.model:
            raise InputError(f"The run's model is {manifest.model}, not {model.name}.")
        return model
    if manifest.model == CUSTOM or is_factory(manifest.model):
        how = "model=your_module or --model file.py:factory"
        how = how if manifest.model == CUSTOM else f"--model {manifest.model}"
        raise InputError(f"The run's model is your own code, which a run folder does not hold. Pass {how}.")
    return Blueprint.built_in(manifest.model)


def stored_settings(manifest: Manifest) -> dict[str, Any]:
    """The run's settings, without those that were the user's code."""
    return {name: value for name, value in manifest.settings.items() if name not in _CODE or value != CUSTOM}


def continued_settings(manifest: Manifest, changes: Mapping[str, Any]) -> Settings:
    """The run's settings with ``changes``. A new budget of any kind replaces all the old ones."""
    code = [name for name in _CODE if manifest.settings.get(name) == CUSTOM]
    changes = {name.replace("-", "_"): value for name, value in changes.items()}
    checked = Settings.from_mapping(changes)
    for name in changes:
        if name not in (*CHANGEABLE, *code, "metrics") and checked.to_json().get(
            name
        ) != manifest.settings.get(name):
            raise InputError(f"A resumed run cannot change {name}. It may change: {', '.join(CHANGEABLE)}.")
    if missing := [name for name in code if name not in (*checked.code(), "metrics")]:
        raise InputError(
            f"The run's {missing[0]} is your own code, which a run folder does not hold. "
            f"Pass it again: dist_strme.resume(run, {missing[0]}=...)."
        )
    values = stored_settings(manifest)
    if "workers" in changes:
        values["min_workers"] = None
    if any(changes.get(name) is not None for name in _BUDGETS):
        values |= dict.fromkeys(_BUDGETS)
    return Settings.from_mapping(values | dict(changes))


def repeats(folder: RunFolder, new: Manifest) -> bool:
    """Whether a scheduler has rerun the command that made this folder's run, so that the run should resume.

    Only the settings in ``CHANGEABLE``, such as the budget and the machines, may differ. A run that has ended
    is resumed only by a restart of the job, not by a new job.
    """
    if not is_scheduled() or MANIFEST not in folder.storage.names():
        return False
    old = Manifest.read(folder.storage)
    if not is_restart() and old.summary is not None and old.summary.get("stop_reason") != "interrupted":
        return False

    def command(run: Manifest) -> object:
        fixed = {name: value for name, value in run.asked.items() if name not in CHANGEABLE}
        return run.model, run.data, run.test, fixed

    return command(old) == command(new)
