"""Calls the user's callbacks, and makes sure that nothing they do to the model is silently lost."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from dist_strme.errors import InputError
from dist_strme.record import Record
from dist_strme.sharded import local

Callback: TypeAlias = Callable[[Record], Any]
"""Is called on the driver after each iteration. A true return value stops the run."""


class Callbacks:
    """
    Args:
        module: The user's own module, if there is one.
        remote: Whether the run trains a copy of the module. Even a change to a layer's attributes is then
            refused, since it would not reach the copy.

    Attributes:
        failure: What a callback raised. The run then stops cleanly, so that its progress is kept.
    """

    def __init__(
        self,
        functions: Sequence[Callback],
        module: nn.Module | None,
        remote: bool,
        warn: Callable[[str], None],
    ) -> None:
        self.stop_asked = False
        self.failure: Exception | None = None
        self._functions, self._module, self._remote, self._warn = functions, module, remote, warn

    def __call__(self, record: Record) -> None:
        if not self._functions or self.failure is not None:
            return
        try:
            before = None if self._module is None else _Found(self._module, self._remote)
            for function in self._functions:
                answer = function(record)
                if before is not None and (change := before.change()):
                    raise InputError(
                        f"The callback {_name(function)} changed {change}, which a run in progress cannot "
                        "follow. Stop the run by returning True, make the change, and call fit again."
                    )
                if answer:
                    self.stop_asked = True
                    self._question(function, answer)
        except Exception as error:
            self.stop_asked, self.failure = True, error

    def _question(self, function: Callback, answer: Any) -> None:
        value = answer.item() if hasattr(answer, "item") else answer
        if value is not True:
            shown = repr(value) if isinstance(value, numbers.Number) else f"a {type(value).__name__}"
            self._warn(
                f"The callback {_name(function)} returned {shown}, which counts as True and ends the run. "
                "Return None to go on."
            )


class _Found:
    """A record of a module before the callbacks run, to detect what they change."""

    def __init__(self, module: nn.Module, remote: bool) -> None:
        self._module, self._remote = module, remote
        self._modes = [(part, part.training) for part in module.modules()]
        self._facts = self._read()

    def change(self) -> str | None:
        """Describe what has changed since, or return None.

        ``eval`` or ``train`` on the whole module is taken as temporary: it is undone and not reported.
        """
        switched = [part for part, training in self._modes if part.training != training]
        if len({part.training for part, _ in self._modes}) > 1 and switched:
            return f"the training mode of a {type(switched[0]).__name__}"
        for part, training in self._modes if switched else ():
            part.training = training
        facts = self._read()
        if facts == self._facts:
            return None
        changed = (key for key, fact in facts.items() if fact != self._facts.get(key, fact))
        added = next((key for key in facts if key not in self._facts), ("", ""))
        kind, name = next(changed, added if added[0].startswith("the attribute") else ("the layers", ""))
        return f"{kind} of {name or 'the model'}"

    def _read(self) -> dict[tuple[str, str], Any]:
        facts: dict[tuple[str, str], Any] = {}
        for prefix, part in self._module.named_modules():
            facts["the identity", prefix] = id(part)
            for name, value in vars(part).items() if self._remote else ():
                if isinstance(value, bool | int | float | str) and name != "training" and name[0] != "_":
                    facts[f"the attribute {name}", prefix] = str(value)
        trained: dict[str, Tensor] = {}
        for name, parameter in self._module.named_parameters():
            facts["requires_grad", name] = parameter.requires_grad
            if nn.parameter.is_lazy(parameter):
                continue
            facts["the device, type or storage", name] = local(parameter).data_ptr()
            if parameter.requires_grad:
                trained[name] = local(parameter.detach())
            elif self._remote:
                facts["the values", name] = parameter._version
        if self._remote:
            trained |= {n: b for n, b in self._module.named_buffers() if b.is_floating_point()}
        # Values are compared, since a write through ``.data`` leaves no other trace. They are compared as
        # text, since NaN != NaN.
        sums = torch.stack(
            [torch.linalg.vector_norm(t) + t.sum() for t in trained.values()] or [torch.zeros(())]
        )
        return facts | {
            ("the values", n): str(total) for n, total in zip(trained, sums.tolist(), strict=False)
        }


def _name(function: Callback) -> str:
    code = getattr(function, "__code__", None)
    name = getattr(function, "__name__", type(function).__name__)
    return f"{name} ({code.co_filename}, line {code.co_firstlineno})" if code and name == "<lambda>" else name
