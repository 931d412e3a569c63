"""Adds up the ranks' answers."""

import torch

from dist_strme.group import Group
from dist_strme.trust_region.requests import Sketch, Sums


def all_reduce(sums: Sums, group: Group, only_rank_0: bool = False) -> None:
    """Replace every tensor by its sum over the ranks, in one buffer. ``only_rank_0`` spoils the others'."""
    triangles = {}
    for name in sums.symmetric:
        if (matrix := getattr(sums, name)) is not None:
            row, column = torch.tril_indices(*matrix.shape, dtype=torch.int32, device=matrix.device)
            triangles[name] = matrix, row, column
            setattr(sums, name, matrix[row, column])
    _add_up(sums, group, only_rank_0)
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


def _add_up(sums: Sums, group: Group, only_rank_0: bool) -> None:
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
    if only_rank_0:
        group.start_reduce(buffer, 0)()
    else:
        group.all_reduce(buffer)

    reduced = buffer.split([len(part) for part in parts])
    for (holder, key), part in zip(arrays, reduced, strict=False):
        holder[key] = part.view(holder[key].shape).to(holder[key].dtype)
    if scalars:
        for (holder, key), total in zip(
            scalars, reduced[-1].double().view(-1, len(scalars)).sum(0), strict=True
        ):
            holder[key] = total
