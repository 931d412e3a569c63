"""The tensors that the method changes for a model's parameters, which may be narrower than float32."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

import torch
from torch import Tensor, nn

from dist_strme.optim.stepper import Placement
from dist_strme.sharded import local

T = TypeVar("T")


class Weights(Placement):
    """The parameters keep their own storage and type, so DDP, saving and moving the model work as usual.

    Args:
        numbers: Of the parameters that this rank steps; by default all. If there is none, a zero stands in.

    Attributes:
        values: Each such parameter's own values, or a float32 copy of a narrower one, which ``write`` rounds.
    """

    def __init__(self, parameters: list[nn.Parameter], numbers: range | None = None) -> None:
        self.parameters, self.numbers = parameters, range(len(parameters)) if numbers is None else numbers
        self._own = [local(parameters[i].detach()) for i in self.numbers] or [parameters[0].new_zeros(1)]
        self.values = [own if own.element_size() >= 4 else own.float() for own in self._own]
        self._narrow = [i for i, own in enumerate(self._own) if own is not self.values[i]]

    def own(self, items: Sequence[T], stand_in: T) -> list[T]:
        """From an item for each parameter, one for each of the ``values``."""
        return [items[i] for i in self.numbers] or [stand_in]

    def spare(self) -> list[Tensor]:
        """Room for a copy of the values. The next gradient may overwrite it."""
        return [torch.empty_like(value) for value in self.values]

    def over_owners(self, sums: Tensor) -> Tensor:
        """From sums over the parameters that this rank steps, those over all parameters."""
        return sums

    def publish(self) -> None:
        """On all ranks: have every copy of the model compute with the values."""
        self.write()

    def placed(self, i: int, values: Tensor) -> Tensor:
        """This rank's values as a tensor that is placed as parameter i is."""
        return values

    def prepared(self, gradients: Sequence[Tensor | None]) -> list[Tensor]:
        """Dense, in the type of the values, and zero for a parameter that was not used."""
        return [
            torch.zeros_like(value) if gradient is None else local(gradient).to_dense().to(value.dtype)
            for gradient, value in zip(self.own(gradients, None), self.values, strict=True)
        ]

    def write(self) -> None:
        """Have this rank's model compute with the values."""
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
        return not self.over_owners(self.total(torch.stack(changes).sum(dtype=torch.float64)))
