"""Carries the coordinator's requests to the shards, and their sums back."""

import json

import torch
from torch import Tensor

from dist_strme.group import Group
from dist_strme.objectives.base import Objective
from dist_strme.optimize.oracle import Request, Sample, Sums


class LocalShard:
    def __init__(self, objective: Objective) -> None:
        self.objective = objective

    def ask(self, request: Request, vector: Tensor) -> Sums:
        sums = self.objective.answer(request, vector)
        self.objective.reduced(request, sums)
        return sums

    def dismiss(self) -> None:
        """There is nobody to tell that the run is over."""


_HEADER_BYTES = 512
_DISMISS = Request("", Sample(0, 0))


class CollectiveShards:
    """Rank 0 asks and the others serve, so ranks cannot disagree on how many evaluations there are."""

    def __init__(self, objective: Objective, group: Group) -> None:
        self.objective = objective
        self.group = group
        self._like = objective.start

    def ask(self, request: Request, vector: Tensor) -> Sums:
        """On rank 0. The vector has the length and the type of x."""
        self._send(request, vector)
        return self._answer(request, vector)

    def dismiss(self) -> None:
        """On rank 0: end the others' ``serve``."""
        self._send(_DISMISS, self._like)

    def serve(self) -> None:
        """On every other rank."""
        while True:
            # A new buffer each time, since the objective keeps the base point.
            message = self._like.new_empty(_HEADER_BYTES + self._like.nbytes, dtype=torch.uint8)
            self.group.broadcast(message)
            # The one host synchronisation of a serving rank: it has to read what is asked.
            operation, start, size, options = json.loads(message[:_HEADER_BYTES].cpu().numpy().tobytes())
            if operation == _DISMISS.operation:
                return
            vector = message[_HEADER_BYTES:].view(self._like.dtype)
            self._answer(Request(operation, Sample(start, size), options), vector)

    def _send(self, request: Request, vector: Tensor) -> None:
        fields = [request.operation, request.sample.start, request.sample.size, request.options]
        text = json.dumps(fields, separators=(",", ":")).encode().ljust(_HEADER_BYTES)
        if len(text) > _HEADER_BYTES or vector.shape != self._like.shape or vector.dtype != self._like.dtype:
            raise ValueError(
                f"A request takes a vector like x and {_HEADER_BYTES} bytes of options: {request}"
            )
        header = torch.frombuffer(bytearray(text), dtype=torch.uint8).to(vector.device)
        self.group.broadcast(torch.cat([header, vector.contiguous().view(torch.uint8)]))

    def _answer(self, request: Request, vector: Tensor) -> Sums:
        local_sums = self.objective.answer(request, vector)
        global_sums = all_reduce(local_sums, self.group) if local_sums else {}
        self.objective.reduced(request, global_sums)
        return global_sums


def all_reduce(sums: Sums, group: Group) -> Sums:
    """Sum everything over the ranks in one buffer.

    Next to float32 arrays, a float64 scalar travels as two float32 halves in a slot of its rank's own.
    That keeps 48 bits of it without doubling the size of the gradient.
    """
    arrays = {name: sums[name] for name in sorted(sums) if sums[name].dim()}
    names = sorted(sums.keys() - arrays.keys())
    narrow = bool(arrays) and all(array.dtype == torch.float32 for array in arrays.values())
    dtype = torch.float32 if narrow else torch.float64
    parts = [array.reshape(-1).to(dtype) for array in arrays.values()]
    if names:
        scalars = torch.stack([sums[name] for name in names]).double()
        if narrow:
            high = scalars.float()
            slots = high.new_zeros(group.size, 2, len(names))
            slots[group.rank, 0], slots[group.rank, 1] = high, (scalars - high).nan_to_num(0, 0, 0)
            scalars = slots.view(-1)
        parts.append(scalars)

    buffer = torch.cat(parts)
    group.all_reduce(buffer)

    reduced = buffer.split([len(part) for part in parts])
    result = {
        name: part.view(array.shape).to(array.dtype)
        for (name, array), part in zip(arrays.items(), reduced, strict=False)
    }
    if names:
        result.update(zip(names, reduced[-1].double().view(-1, len(names)).sum(0), strict=True))
    return result
