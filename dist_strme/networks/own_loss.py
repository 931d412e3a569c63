"""A loss that is computed from the whole batch: the model's own, ``batch_loss``, or a ``training_step``."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from dist_strme import frameworks, nested
from dist_strme.errors import InputError
from dist_strme.loaders.rows import Batch
from dist_strme.networks.counting import Counting
from dist_strme.networks.forward import call
from dist_strme.networks.losses import Loss

BatchLoss = Callable[[nn.Module, Any], Any]

_LIGHTNING_HOOKS = (
    "setup",
    "configure_model",
    "on_fit_start",
    "on_train_start",
    "on_train_epoch_start",
    "on_train_epoch_end",
    "on_train_batch_start",
    "on_train_batch_end",
    "on_before_batch_transfer",
    "on_after_batch_transfer",
    "on_before_optimizer_step",
    "on_after_backward",
)


@dataclass(frozen=True)
class Evaluated:
    """
    Attributes:
        value: The batch's mean loss.
        count: What that is a mean over; None for the rows.
        outputs: Of the model, where they could be seen.
    """

    value: Tensor
    count: Tensor | None
    outputs: Any


class OwnLoss(Loss):
    """
    Args:
        function: ``batch_loss``. Without it the loss is that of ``training_step``, or else of ``forward``.

    Attributes:
        differentiates: Whether the loss takes derivatives itself, and so needs autograd even for its value.
        skips_unlabelled: Whether a causal model's output layer gets only the positions that have a label.
    """

    seeds_everything = True

    def __init__(self, module: nn.Module, function: BatchLoss | None, classes: int | None) -> None:
        super().__init__(classes)
        self.differentiates = self.skips_unlabelled = False
        self._module, self._watching, self._guarded = module, True, False
        self._causal, self._names = frameworks.is_causal(module), frameworks.argument_names(module)
        self._from_forward = function is None and not frameworks.has_training_step(module)
        self._function = function or (self._forward if self._from_forward else _training_step(module))
        self.name = "batch_loss" if function else "forward" if self._from_forward else "training_step"

    def given(self, batch: Batch) -> Any:
        # New tensors and containers, since the loss may call requires_grad_ or pop, and the batch is kept.
        whole = (batch.inputs, batch.targets) if batch.collated is None else batch.collated
        return nested.mapped(Tensor.detach, whole)

    def call(self, module: nn.Module, given: Any) -> Evaluated:
        seen: list[Any] = []
        counting, wanted = Counting(), torch.is_grad_enabled()
        with ExitStack() as stack:
            stack.enter_context(torch.set_grad_enabled(wanted or self.differentiates))
            if not self._from_forward and not isinstance(module, torch.jit.ScriptModule):
                stack.enter_context(module.register_forward_hook(lambda _, __, out: seen.append(out)))
            if self._watching:
                stack.enter_context(counting)
            answer = self._function(module, given)
        self._guarded |= counting.guarded
        value = self._loss_in(answer)
        outputs = answer if self._from_forward else seen[0] if len(seen) == 1 else counting.scores
        if self._from_forward:
            outputs = _scores_in(answer, value)
        count = counting.count(value)
        return Evaluated(value.mean() if wanted else value.detach().mean(), count, outputs)

    def calibrate(self, per_row: float | None) -> None:
        super().calibrate(per_row)
        self._watching = per_row is not None or self._guarded

    def counted(self, outputs: Evaluated, batch: Batch) -> Tensor | None:
        return outputs.count

    def measure(self, outputs: Evaluated, batch: Batch) -> tuple[Tensor, Tensor | float]:
        count: Tensor | float = len(batch)
        if self.per_row is not None:
            count = (outputs.value != 0) * count if outputs.count is None else outputs.count / self.per_row
        count = count if batch.weights is None else count * batch.weights.mean()
        return (outputs.value * count)[None], count

    def scores(self, outputs: Evaluated, batch: Batch) -> Any:
        return outputs.outputs

    def doubts(self, batch: Batch) -> Iterator[str]:
        """About what will not be as the user expects."""
        if self.name == "training_step":
            hooks = [hook for hook in _LIGHTNING_HOOKS if frameworks.overrides(self._module, hook)]
            if hooks:
                yield f"Of a LightningModule only training_step is called, and not {', '.join(hooks)}."
        tokens, labels = tokens_of(batch.inputs), batch.targets
        if self._from_forward and self._causal and tokens is not None and isinstance(labels, Tensor):
            shifted = labels.shape == tokens.shape and repeats(labels[:, :-1], tokens[:, 1:])
            if shifted and not repeats(labels, tokens):
                yield (
                    "The labels are the next tokens already, and the model's own loss shifts them again. "
                    'Pass labels that equal input_ids, or loss="cross-entropy".'
                )

    def _forward(self, module: nn.Module, batch: Any) -> Any:
        if frameworks.hugging_face_model(self._module) is None:
            return call(module, batch[0] if isinstance(batch, tuple | list) and len(batch) == 1 else batch)
        if not isinstance(batch, Mapping):
            inputs, *labels = batch if isinstance(batch, tuple | list) else [batch]
            main = frameworks.hugging_face_model(self._module).main_input_name
            batch = dict(inputs) if isinstance(inputs, Mapping) else {main: inputs}
            batch |= {"attention_mask": labels[0]} if len(labels) == 2 else {}
            batch |= {"labels": labels[-1]} if labels else {}
        renamed = {"labels" if key in ("label", "label_ids") else key: value for key, value in batch.items()}
        keywords = {key: value for key, value in renamed.items() if key in self._names}
        if self._causal and "labels" not in keywords and "input_ids" in keywords:
            tokens, mask = keywords["input_ids"], keywords.get("attention_mask")
            keywords["labels"] = tokens if mask is None else tokens.masked_fill(mask == 0, frameworks.IGNORED)
        for name in (name for name in frameworks.ANSWER_MASKS if name in batch and "labels" in keywords):
            if batch[name].shape != keywords["labels"].shape:
                raise InputError(f"{name} must have one entry for each label.")
            keywords["labels"] = keywords["labels"].masked_fill(batch[name] == 0, frameworks.IGNORED)
        keywords = ({"use_cache": False} if "use_cache" in self._names else {}) | keywords
        return _on_labelled(module, **keywords) if self.skips_unlabelled else module(**keywords)

    def _loss_in(self, answer: Any) -> Tensor:
        value = answer.get("loss") if isinstance(answer, Mapping) else getattr(answer, "loss", answer)
        if isinstance(value, tuple | list):
            value = next((part for part in value if isinstance(part, Tensor) and part.ndim == 0), None)
        # Many values from forward are more likely the model's outputs than a loss for each row.
        if not isinstance(value, Tensor) or (self._from_forward and value is answer and value.numel() > 1):
            found = f"a tensor of shape {nested.shapes(answer)}" if value is answer else "no loss"
            found = found if isinstance(answer, Tensor | Mapping) else type(answer).__name__
            labels = " Do the rows have labels?" if self._from_forward else ""
            raise InputError(
                f"{self.name} must return the loss, as a scalar tensor, as .loss or as ['loss'], "
                f"but it returned {found}.{labels}"
            )
        return value


def _on_labelled(module: nn.Module, /, labels: Tensor, **inputs: Any) -> Tensor:
    """A causal model's loss. Logits for the prompts and the padding can take half of a small model's time."""
    following = F.pad(labels[:, 1:], (0, 1), value=frameworks.IGNORED)
    # A GPU is waited for here, before the forward pass is queued.
    places = (following != frameworks.IGNORED).nonzero(as_tuple=True)
    layer = frameworks.hugging_face_model(module).get_output_embeddings()
    with layer.register_forward_pre_hook(lambda _, given: given[0][places][None]):
        logits = module(**inputs).logits[0]
    return F.cross_entropy(logits.to(torch.promote_types(logits.dtype, torch.float32)), following[places])


def tokens_of(inputs: Any) -> Tensor | None:
    tokens = (
        inputs.get("input_ids") if isinstance(inputs, Mapping) else next(iter(nested.tensors(inputs)), None)
    )
    return tokens if isinstance(tokens, Tensor) and tokens.ndim == 2 else None


def repeats(labels: Tensor, tokens: Tensor) -> bool:
    """Whether the labels that count are the tokens at their own positions."""
    counted = labels != frameworks.IGNORED
    return labels.shape == tokens.shape and bool(counted.any() and (labels == tokens)[counted].all())


def _scores_in(answer: Any, loss: Tensor) -> Any:
    logits = answer.get("logits") if isinstance(answer, Mapping) else getattr(answer, "logits", None)
    others = [tensor for tensor in nested.tensors(answer) if tensor is not loss and tensor.ndim]
    return logits if logits is not None else others[0] if len(others) == 1 else others or None


def _training_step(module: Any) -> BatchLoss:
    if not module.automatic_optimization:
        raise InputError(
            "The LightningModule has automatic_optimization off, so its training_step makes steps itself. "
            "Pass batch_loss=function(model, batch), which returns the loss."
        )
    index = [0] if len(inspect.signature(module.training_step).parameters) > 1 else []

    def step(_: nn.Module, batch: Any) -> Any:
        with _without_logging(module):
            return module.training_step(batch, *index)

    return step


@contextmanager
def _without_logging(module: nn.Module) -> Iterator[None]:
    """With no ``Trainer``, Lightning would warn at each ``self.log``."""
    silent = {name: lambda *_, **__: None for name in ("log", "log_dict") if name not in vars(module)}
    vars(module).update(silent)
    try:
        yield
    finally:
        for name in silent:
            del vars(module)[name]
