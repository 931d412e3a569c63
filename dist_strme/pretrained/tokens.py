"""Rows of tokens that lie in files, so that memory does not grow with the corpus."""

import tempfile
from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from dist_strme.errors import InputError

TOKEN_FILES = (".npy", ".bin")


@dataclass(frozen=True)
class Sequences:
    """Sequence i is ``values[bounds[i]:bounds[i + 1]]``."""

    values: NDArray[Any]
    bounds: NDArray[np.int64]

    @classmethod
    def packed(cls, values: NDArray[Any], length: int) -> "Sequences":
        """Cut into pieces of this length. A last piece of one token is left out, since it has no label."""
        starts = np.arange(0, len(values) - 1, length)
        return cls(values, np.append(starts, min(len(starts) * length, len(values))))

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def __getitem__(self, at: int) -> torch.Tensor:
        return torch.from_numpy(np.array(self.values[self.bounds[at] : self.bounds[at + 1]], np.int64))


class Writer:
    """Collects sequences in a temporary file, which has no name and so is never left behind."""

    def __init__(self) -> None:
        self._file, self._bounds = tempfile.TemporaryFile(buffering=0), array("q", [0])  # noqa: SIM115

    def add(self, sequences: Sequence[Sequence[int]]) -> None:
        for each in sequences:
            self._bounds.append(self._bounds[-1] + len(each))
        try:
            content = memoryview(array("i", [token for each in sequences for token in each])).cast("B")
            while content:
                content = content[self._file.write(content) :]
        except OSError as error:
            raise InputError(
                f"Cannot keep the tokens in {tempfile.gettempdir()}: {error.strerror}. "
                "Set TMPDIR to a larger disk."
            ) from error

    def finish(self) -> Sequences:
        with self._file:
            values = np.memmap(self._file, np.int32, "r") if self._bounds[-1] else np.zeros(0, np.int32)
        return Sequences(values, np.array(self._bounds))

    def close(self) -> None:
        self._file.close()


@dataclass(frozen=True)
class TokenRows:
    """A map-style data set of dicts.

    Attributes:
        labels: A sequence or a class for each row; None where a causal model learns all of the inputs.
        vocabulary: A token beyond it would fail an assertion on a GPU, and so is refused here.
    """

    inputs: Sequences
    labels: Sequences | NDArray[np.int64] | None
    vocabulary: int

    def __len__(self) -> int:
        return len(self.inputs)

    def __getitem__(self, at: int) -> dict[str, torch.Tensor]:
        tokens = self.inputs[at]
        if len(wrong := tokens[(tokens < 0) | (tokens >= self.vocabulary)]):
            raise InputError(
                f"Row {at + 1} has the token {wrong[0]}, and the model knows only {self.vocabulary:,}. "
                "Was the text tokenised for another model?"
            )
        return {"input_ids": tokens} | (
            {} if self.labels is None else {"labels": torch.as_tensor(self.labels[at])}
        )


def token_file(path: str, length: int, vocabulary: int) -> TokenRows:
    """A ``.npy`` of rows or of one long sequence, or a raw ``.bin`` of the narrowest type, as nanoGPT's."""
    try:
        if path.endswith(".npy"):
            values = np.load(path, mmap_mode="r")
        else:
            values = np.memmap(path, np.uint16 if vocabulary <= 2**16 else np.uint32, "r")
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"Cannot map the tokens of {path}, which must be a local file: {error}") from error
    if values.dtype.kind not in "iu" or values.ndim not in (1, 2) or values.size < 2:
        raise InputError(
            f"{path} must hold whole numbers in one or two dimensions, "
            f"not {values.dtype} of shape {values.shape}."
        )
    if values.ndim == 2 and values.shape[1] > length:
        raise InputError(f"The rows of {path} have {values.shape[1]:,} tokens, and max_length is {length:,}.")
    length = values.shape[1] if values.ndim == 2 else length
    return TokenRows(Sequences.packed(values.reshape(-1), length), None, vocabulary)
