"""The checkpoints and the weights in a run folder, and the right to write there."""

import contextlib
import hashlib
import os
import re
from collections.abc import Callable, Iterator, Sequence

import safetensors
import safetensors.torch
from torch import Tensor

from dist_strme.errors import InputError
from dist_strme.runs import checkpoint
from dist_strme.runs.checkpoint import DamagedCheckpoint, StoredShard
from dist_strme.runs.lock import LOCK, locked
from dist_strme.runs.metadata import HISTORY, MANIFEST, WEIGHTS
from dist_strme.runs.shard_files import ShardFile, StagedShard
from dist_strme.runs.spool import WeightsFile
from dist_strme.runs.storage import Storage

FROZEN = "frozen.safetensors"
REPORT = "report.html"
_CHECKPOINT = re.compile(r"checkpoint-(\d+)\.safetensors")
_SHARD = re.compile(r"shard-(\d+)-\d+\.safetensors")
_KEPT = 2


class RunFolder:
    """
    Attributes:
        run_id: Is put into each checkpoint that is written.
    """

    def __init__(self, location: str | os.PathLike[str]) -> None:
        self.storage = Storage(location)
        self.run_id: str | None = None
        self._useless: list[str] = []

    @contextlib.contextmanager
    def created(self, wait: bool = False) -> Iterator[None]:
        """Hold a new folder. If the run is refused before its first step, nothing is left behind."""
        existed = self.storage.exists()
        self._refuse_if_used()
        self.storage.make()
        refused = False
        try:
            with locked(self.storage, wait):
                self._refuse_if_used()
                try:
                    yield
                except InputError:
                    refused = self._is_before_first_step()
                    written = *self._checkpoints().values(), *self._shards(), FROZEN, HISTORY, MANIFEST
                    for name in written if refused else ():
                        self.storage.remove(name)
                    raise
        finally:
            if refused and self.storage.local is not None:
                self.storage.remove(LOCK)
            if refused and not existed:
                self.storage.remove_if_empty()

    def write_checkpoint(self, content: bytes, staged: Sequence[StagedShard] = ()) -> dict[str, str]:
        """Add the newest, and only then drop the oldest. It counts once its own file, the last, is there.

        Returns the names of its shards, with their SHA-256 sums.
        """
        old = self._checkpoints()
        number, shards = max(old, default=-1) + 1, {}
        for index, shard in enumerate(staged):
            name = f"shard-{number:06d}-{index:04d}.safetensors"
            shards[name] = self._publish(name, shard)
        content = checkpoint.listing(content, shards) if shards else content
        content = content if self.run_id is None else checkpoint.stamped(content, self.run_id)
        self.storage.write(f"checkpoint-{number:06d}.safetensors", content)
        for dropped in sorted(old)[: 1 - _KEPT]:
            self.storage.remove(old.pop(dropped))
        for name, of in self._shards().items() if shards else ():
            if of not in old and name not in shards:
                self.storage.remove(name)
        return shards

    def read_checkpoint(
        self, run_id: str | None, warn: Callable[[str], None]
    ) -> tuple[bytes | None, list[StoredShard]]:
        """The newest one that is whole, and its shards; None if there is none. No file is changed."""
        damaged: dict[str, str] = {}
        self._useless = self.storage.leftovers()
        for _, name in sorted(self._checkpoints().items(), reverse=True):
            content = self.storage.read(name) or b""
            try:
                listed = checkpoint.verify(content)
                if checkpoint.run_of(content) not in (None, run_id):
                    raise InputError(
                        f"{self.storage.path(name)} belongs to another run than the {MANIFEST} beside it. "
                        "Move it and its shards out of the folder, and put back this run's own."
                    )
                shards = [self._verified(*shard) for shard in listed.items()]
            except DamagedCheckpoint as error:
                damaged[name] = f"{self.storage.path(name)} is damaged ({error})"
                continue
            for why in damaged.values():
                warn(f"{why}; going on from {name}.")
            # Left in place, a damaged one would count as the previous checkpoint and push out the good one.
            self._useless += damaged
            return content, shards
        if damaged:
            raise InputError(f"No checkpoint can be read: {'; '.join(damaged.values())}.")
        return None, []

    def tidy(self) -> None:
        """Remove the damaged and half-written files that ``read_checkpoint`` found."""
        while self._useless:
            self.storage.remove(self._useless.pop())

    def sweep(self) -> None:
        """Remove what was staged for checkpoints that will never be whole. No rank may be writing."""
        for name in self.storage.leftovers():
            self.storage.remove(name)

    def read_frozen(self) -> bytes | None:
        """A safetensors file with the frozen parameters, if the run has stored any."""
        return self.storage.read(FROZEN) or self.storage.read(WEIGHTS)

    def write_weights(
        self, weights: dict[str, Tensor] | WeightsFile, ties: dict[str, str] | None = None
    ) -> str:
        """Returns the file's SHA-256 sum. ``ties`` maps keys to leave out to those with the same values."""
        if isinstance(weights, WeightsFile):
            staged = self.storage.stage(weights.pieces())
            try:
                return self._publish(WEIGHTS, staged)
            finally:
                staged.unlink(missing_ok=True)
        ties = ties or {}
        # Copies, because safetensors refuses tied weights.
        copies = {
            name: value.detach().contiguous().clone() for name, value in weights.items() if name not in ties
        }
        self.storage.write(WEIGHTS, content := safetensors.torch.save(copies, {"format": "pt"} | ties))
        self.storage.remove(FROZEN)
        return hashlib.sha256(content).hexdigest()

    def copy_weights(self, name: str) -> None:
        if (content := self.storage.read(WEIGHTS)) is not None:
            self.storage.write(name, content)

    def read_weights(self, sha256: str | None = None) -> dict[str, Tensor]:
        content = self.storage.read(WEIGHTS)
        if content is None:
            raise InputError(
                f"{self.storage.path(WEIGHTS)} is missing. If the run did not finish, resume it first."
            )
        try:
            weights = safetensors.torch.load(content)
            if sha256 not in (None, hashlib.sha256(content).hexdigest()):
                raise ValueError(f"its checksum is not that in {MANIFEST}, so it was changed or replaced")
            ties = checkpoint.header_of(content)[0].get("__metadata__") or {}
            return weights | {name: weights[first] for name, first in ties.items() if first in weights}
        except (safetensors.SafetensorError, KeyError, ValueError, RuntimeError) as error:
            raise InputError(
                f"{self.storage.path(WEIGHTS)} is damaged ({error}). Resume the run to write it again."
            ) from error

    def _publish(self, name: str, staged: StagedShard) -> str:
        """Returns the file's SHA-256 sum."""
        if isinstance(staged, ShardFile):
            self.storage.publish(name, staged.path)
            return staged.sha256
        with self.storage.writing(name), open(staged, "rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        self.storage.publish(name, staged)
        return digest

    def _checkpoints(self) -> dict[int, str]:
        matches = (_CHECKPOINT.fullmatch(name) for name in self.storage.names())
        return {int(match[1]): match[0] for match in matches if match}

    def _shards(self) -> dict[str, int]:
        """Each one's name, and the number of its checkpoint."""
        return {match[0]: int(match[1]) for match in map(_SHARD.fullmatch, self.storage.names()) if match}

    def _verified(self, name: str, digest: str) -> StoredShard:
        content = self.storage.read(name) if _SHARD.fullmatch(name) else None
        if content is None:
            raise DamagedCheckpoint(f"its shard {name} is missing")
        if hashlib.sha256(content).hexdigest() != digest:
            raise DamagedCheckpoint(f"the checksum of its shard {name} does not match")
        return content if self.storage.local is None else ShardFile(self.storage.local / name, digest)

    def _is_before_first_step(self) -> bool:
        return max(self._checkpoints(), default=0) == 0 and not self.storage.read(HISTORY)

    def _refuse_if_used(self) -> None:
        names = set(self.storage.names())
        if MANIFEST in names:
            raise InputError(
                f"{self.storage.location} already holds a run. Choose another --out, or resume that run."
            )
        ours = {HISTORY, FROZEN, WEIGHTS, REPORT, *self._checkpoints().values(), *self._shards()}
        if taken := sorted(names & ours):
            raise InputError(f"{self.storage.path(taken[0])} would be overwritten. Choose another --out.")
