"""Writes a run into its folder as it goes."""

from typing import Any

from torch import Tensor

from dist_strme.record import Record
from dist_strme.runs.folder import RunFolder
from dist_strme.runs.history import HistoryWriter
from dist_strme.runs.manifest import Manifest
from dist_strme.settings import CUSTOM
from dist_strme.training.events import Started


class Archive:
    """Whenever the process dies, the history reaches at least as far as the newest checkpoint."""

    def __init__(self, folder: RunFolder, manifest: Manifest) -> None:
        self.folder, self.manifest = folder, manifest
        self._history: HistoryWriter | None = None

    def started(self, started: Started, history: list[Record], restarts: int) -> None:
        manifest = self.manifest
        code = {name: value for name, value in manifest.settings.items() if value == CUSTOM}
        manifest.settings = started.settings.to_json() | code
        manifest.outputs, manifest.fingerprint = started.outputs, started.fingerprint
        manifest.encoding, manifest.notes = started.encoding.to_json(), manifest.notes or started.notes
        manifest.restarts, manifest.summary = restarts, None
        manifest.write(self.folder.storage)
        self.close()
        self._history = HistoryWriter(self.folder.storage, history)

    def recorded(self, record: Record) -> None:
        assert self._history is not None
        self._history.append(record)

    def checkpoint(self, content: bytes) -> None:
        assert self._history is not None
        self._history.sync()
        self.folder.write_checkpoint(content)

    def finished(self, weights: dict[str, Tensor], summary: dict[str, Any]) -> None:
        self.folder.write_weights(weights)
        self.manifest.summary = summary
        self.manifest.write(self.folder.storage)

    def close(self) -> None:
        if self._history is not None:
            self._history.close()
