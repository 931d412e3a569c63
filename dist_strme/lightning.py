"""A Lightning callback that gives validation and checkpoints the averaged weights."""

from typing import Any

try:
    from lightning.pytorch import Callback
except ImportError:
    try:
        from pytorch_lightning import Callback  # type: ignore[no-redef]
    except ImportError as error:
        raise ImportError("AveragedWeights needs: pip install lightning") from error

__all__ = ["AveragedWeights"]


class AveragedWeights(Callback):
    """Loads the average of ``optim.STRME`` for validation, checkpoints and each epoch's end.

    So the last checkpoint holds the model that ``fit`` leaves. A ``STRME`` that is made in
    ``configure_optimizers`` adds this callback to the trainer, unless the trainer has it already.
    """

    def on_validation_start(self, trainer: Any, pl_module: Any) -> None:
        _load_averages(trainer)

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        _load_averages(trainer)

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        if _load_averages(trainer):
            checkpoint["state_dict"] = trainer.strategy.lightning_module_state_dict()

    def on_train_batch_end(self, trainer: Any, *_: Any, **__: Any) -> None:
        """Load the average before a weights-only checkpoint, which Lightning announces to no callback."""
        for saver in trainer.checkpoint_callbacks:
            steps = getattr(saver, "_every_n_train_steps", 0)
            due = (steps and trainer.global_step % steps == 0) or getattr(saver, "_train_time_interval", None)
            if due and saver.save_weights_only:
                _load_averages(trainer)


def _load_averages(trainer: Any) -> bool:
    """Whether there were any. After ``fit`` a trainer keeps its optimizers, but may load other weights."""
    optimizers = trainer.optimizers if trainer.state.fn == "fit" else ()
    loaders = [optimizer.load_average for optimizer in optimizers if hasattr(optimizer, "load_average")]
    for load in loaders:
        load()
    return bool(loaders)


def attach(trainer: Any) -> None:
    """It comes first, so that the other callbacks see the average."""
    if not any(isinstance(callback, AveragedWeights) for callback in trainer.callbacks):
        trainer.callbacks.insert(0, AveragedWeights())
