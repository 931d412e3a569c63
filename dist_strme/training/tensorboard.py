"""Writes the records as TensorBoard scalars."""

import importlib.util
from typing import Any

from dist_strme.errors import InputError
from dist_strme.record import Record
from dist_strme.training.events import Started
from dist_strme.training.observer import Observer


def require_tensorboard(out: object) -> None:
    if out is None:
        raise InputError("tensorboard writes into the run folder, so it needs out.")
    if importlib.util.find_spec("tensorboard") is None:
        raise InputError("tensorboard needs its package: pip install 'dist-strme[tensorboard]'.")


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
        for name, value in record.to_json().items():
            if value is not None and name != "iteration":
                self._writer.add_scalar(name, float(value), record.iteration)

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()
