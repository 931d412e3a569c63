"""The tensors that the method changes for a model's parameters, which may be narrow or sharded."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from dist_strme.errors import InputError
from dist_strme.objectives.network.parameters import trainable
from dist_strme.optimize.kron.stepper import Placement, Work
from dist_strme.sharded import is_sharded, local, reshard, sharded_layers, whole


class Weights(Placement):
    """The parameters keep their own storage and type, so DDP, saving and moving the model work as usual.

    Attributes:
        values: Each parameter's own values, or a float32 copy of a narrower one, which ``write`` rounds.
    """

    def __init__(self, module: nn.Module) -> None:
        self.parameters = trainable(module)
        self._own = [local(parameter) for parameter in self.parameters]
        self.values = [own if own.element_size() >= 4 else own.float() for own in self._own]
        self._narrow = [i for i, own in enumerate(self._own) if own is not self.values[i]]

    def placed(self, i: int, values: Tensor) -> Tensor:
        """This rank's values as a tensor that is placed as parameter i is."""
        return values

    def prepared(self, gradients: Sequence[Tensor | None]) -> list[Tensor]:
        """Dense, in the type of the values, and zero for a parameter that was not used."""
        return [
            torch.zeros_like(value) if gradient is None else local(gradient).to_dense().to(value.dtype)
            for gradient, value in zip(gradients, self.values, strict=True)
        ]

    def write(self) -> None:
        if self._narrow:
            torch._foreach_copy_([self._own[i] for i in self._narrow], [self.values[i] for i in self._narrow])
        # Within one autocast block, torch would go on using its casts of the old weights.
        torch.clear_autocast_cache()

    def read(self) -> None:
        """Take over the user's changes. An untouched weight keeps the digits that its parameter lacks."""
        for i in self._narrow:
            own, value = self._own[i], self.values[i]
            torch.where(value.to(own.dtype) == own, value, own, out=value)

    def are(self, others: Iterable[Tensor]) -> bool:
        """Whether the model has these weights, as far as its types allow."""
        pairs = zip(self._own, others, strict=True)
        changes = [own.ne(other.to(own)).any().to(self._own[0].device) for own, other in pairs]
        return not self.total(torch.stack(changes).sum(dtype=torch.float64))


class ShardedWeights(Weights):
    """Under FSDP2. A rank keeps its own part of every vector of the method, and the factors whole.

    For its direction a parameter's gradient is gathered, one batch of equal shapes at a time.
    """

    def __init__(self, module: nn.Module) -> None:
        reshard(module)
        self._sharded: list[Any] = trainable(module)
        layouts = {_layout(parameter) for parameter in self._sharded}
        if len(layouts) > 1:
            raise InputError(
                "STRME needs all trainable parameters sharded over the same ranks. Call fully_shard on the "
                "whole model too, with one mesh and no ignored parameters."
            )
        self._layers = sharded_layers(module)
        super().__init__(module)

    def placed(self, i: int, values: Tensor) -> Tensor:
        like = self._sharded[i]
        shape = {"shape": like.shape, "stride": like.stride()}
        return _tensors().DTensor.from_local(values, like.device_mesh, like.placements, **shape)

    def apply(
        self, groups: dict[int, list[int]], vectors: list[Tensor], work: Work, back: bool = False
    ) -> None:
        for number, group in groups.items():
            results = work(number, [whole(self.placed(i, vectors[i])) for i in group])
            for i, result in zip(group, results, strict=True) if back else ():
                like = self._sharded[i]
                spread = _tensors().distribute_tensor(
                    result, like.device_mesh, like.placements, src_data_rank=None
                )
                # A copy, so that the whole can be freed.
                vectors[i] = spread.to_local().clone()

    def total(self, sums: Tensor) -> Tensor:
        mesh, copies = _layout(self._sharded[0])
        for dimension in (dimension for dimension, is_copy in enumerate(copies) if not is_copy):
            torch.distributed.all_reduce(sums, group=mesh.get_group(dimension))
        return sums

    def write(self) -> None:
        super().write()
        for layer in self._layers:
            layer.reshard()


def weights_of(module: nn.Module) -> Weights:
    if any(hasattr(parameter, "_fsdp_flattened") for parameter in module.parameters()):
        raise InputError("STRME cannot train FullyShardedDataParallel's flat parameters. Use fully_shard.")
    return ShardedWeights(module) if any(map(is_sharded, trainable(module))) else Weights(module)


def _layout(parameter: Any) -> Any:
    if not is_sharded(parameter):
        return None
    return parameter.device_mesh, tuple(each.is_replicate() for each in parameter.placements)


def _tensors() -> Any:
    """Its import takes a third of a second."""
    import torch.distributed.tensor

    return torch.distributed.tensor
