"""Carries the coordinator's requests to the shards, and their sums back."""

import pickle

import torch
from torch import Tensor

from dist_strme.errors import RunError
from dist_strme.group import CommunicationError, Group
from dist_strme.objectives.base import Objective, scalar
from dist_strme.optimize.requests import Answer, GradientSums, Request, Sketch, Sums

# A request of up to this size shares one broadcast with its vector. The rest of a longer one takes a second.
_HEADER_BYTES = 512
_LENGTH_BYTES = 8


class PeerError(RunError):
    """On rank 0: another rank has a ``failure``, and waits to be dismissed before it raises that."""


class LocalShard:
    """The one shard of a single process."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective

    def ask(self, request: Request[Answer], vector: Tensor) -> Answer:
        sums = request.put_to(self.objective, vector)
        self.objective.reduced(sums)
        return sums

    def dismiss(self) -> None:
        """There is nobody to tell that the run is over."""


class CollectiveShards:
    """The shards of a process group: one broadcast and one all-reduce for each request.

    Rank 0 asks and the others serve, so ranks cannot disagree on how many evaluations there are.

    Attributes:
        failure: What the user's code raised on this rank.
    """

    def __init__(self, objective: Objective, group: Group) -> None:
        self.objective = objective
        self.group = group
        self.failure: Exception | None = None
        self._like = objective.start

    def ask(self, request: Request[Answer], vector: Tensor) -> Answer:
        """On rank 0. The vector has the length and the type of x."""
        self._send(request, vector)
        return self._answer(request, vector)

    def dismiss(self) -> None:
        """On rank 0: end the others' ``serve``."""
        self._send(None, self._like)

    def serve(self) -> None:
        """On every other rank."""
        while True:
            # A new buffer each time, since the objective keeps the base point.
            message = self._receive(_HEADER_BYTES + self._like.nbytes)
            # The one host synchronisation of a serving rank: it has to read what is asked.
            text = message[:_HEADER_BYTES].cpu().numpy().tobytes()
            if (rest := int.from_bytes(text[:_LENGTH_BYTES]) + _LENGTH_BYTES - _HEADER_BYTES) > 0:
                text += self._receive(rest).cpu().numpy().tobytes()
            if (request := pickle.loads(text[_LENGTH_BYTES:])) is None:
                return
            self._answer(request, message[_HEADER_BYTES:].view(self._like.dtype))

    def _receive(self, size: int) -> Tensor:
        message = self._like.new_empty(size, dtype=torch.uint8)
        self.group.broadcast(message)
        return message

    def _send(self, request: Request[Sums] | None, vector: Tensor) -> None:
        if vector.shape != self._like.shape or vector.dtype != self._like.dtype:
            raise ValueError(f"A request takes a vector of the length and type of x: {request}")
        content = pickle.dumps(request)
        text = bytearray(len(content).to_bytes(_LENGTH_BYTES) + content).ljust(_HEADER_BYTES)
        header = torch.frombuffer(text, dtype=torch.uint8).to(vector.device)
        self.group.broadcast(torch.cat([header[:_HEADER_BYTES], vector.contiguous().view(torch.uint8)]))
        if len(header) > _HEADER_BYTES:
            self.group.broadcast(header[_HEADER_BYTES:])

    def _answer(self, request: Request[Answer], vector: Tensor) -> Answer:
        try:
            sums = request.put_to(self.objective, vector)
        except Exception as error:
            # This rank still takes part in the sum, so that rank 0 learns of it and can save the run.
            if isinstance(error, CommunicationError) or not self.objective.abandon_rows():
                raise
            self.failure, sums = error, request.put_to(self.objective, vector)
        sums.failures = scalar(self.failure is not None, vector.device)
        all_reduce(sums, self.group)
        if isinstance(sums, GradientSums) and sums.sketch is not None:
            all_gather(sums.sketch, self.group)
        self.objective.reduced(sums)
        if self.group.rank == 0 and float(sums.failures):
            raise self.failure or PeerError("The model, loss or data raised an error on another rank.")
        return sums


def all_reduce(sums: Sums, group: Group) -> None:
    """Replace every tensor by its sum over the ranks, through one buffer."""
    triangles = {}
    for name in sums.symmetric:
        if (matrix := getattr(sums, name)) is not None:
            row, column = torch.tril_indices(*matrix.shape, dtype=torch.int32, device=matrix.device)
            triangles[name] = matrix, row, column
            setattr(sums, name, matrix[row, column])
    _add_up(sums, group)
    for name, (matrix, row, column) in triangles.items():
        matrix[row, column] = matrix[column, row] = getattr(sums, name)
        setattr(sums, name, matrix)


def all_gather(sketch: Sketch, group: Group) -> None:
    """Replace every tensor by the ranks' rows in order, with one all-reduce of sizes and one of values."""
    fields = {name: part for name, part in vars(sketch).items() if part is not None}
    sizes = torch.zeros(len(fields), group.size, dtype=torch.int64)
    sizes[:, group.rank] = torch.tensor([part.numel() for part in fields.values()])
    group.all_reduce(sizes := sizes.to(sketch.values.device))
    buffer = sketch.values.new_zeros(int(sizes.sum()), dtype=torch.float64)
    joined = buffer.split(sizes.sum(1).tolist())
    for part, whole, counts in zip(fields.values(), joined, sizes.tolist(), strict=True):
        whole.split(counts)[group.rank].copy_(part.reshape(-1))
    group.all_reduce(buffer)
    for (name, part), whole in zip(fields.items(), joined, strict=True):
        setattr(sketch, name, whole.view(-1, *part.shape[1:]).to(part.dtype))


def _add_up(sums: Sums, group: Group) -> None:
    """Next to float32 arrays, a float64 scalar travels as two float32 halves in a slot of its rank's own.

    That keeps 48 bits of it without doubling the size of the gradient.
    """
    arrays = [(holder, key) for holder, key in sums.slots() if holder[key].dim()]
    scalars = [(holder, key) for holder, key in sums.slots() if not holder[key].dim()]
    narrow = bool(arrays) and all(holder[key].dtype == torch.float32 for holder, key in arrays)
    parts = [holder[key].reshape(-1).to(torch.float32 if narrow else torch.float64) for holder, key in arrays]
    if scalars:
        values = torch.stack([holder[key] for holder, key in scalars]).double()
        if narrow:
            high = values.float()
            halves = high.new_zeros(group.size, 2, len(scalars))
            halves[group.rank, 0], halves[group.rank, 1] = high, (values - high).nan_to_num(0, 0, 0)
            values = halves.view(-1)
        parts.append(values)
    if not parts:
        return

    buffer = torch.cat(parts)
    group.all_reduce(buffer)

    reduced = buffer.split([len(part) for part in parts])
    for (holder, key), part in zip(arrays, reduced, strict=False):
        holder[key] = part.view(holder[key].shape).to(holder[key].dtype)
    if scalars:
        for (holder, key), total in zip(
            scalars, reduced[-1].double().view(-1, len(scalars)).sum(0), strict=True
        ):
            holder[key] = total
