"""``STRME`` under Lightning's checkpoints and monitors, and accelerate's accumulation."""

import importlib

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from dist_strme import InputError
from dist_strme.optim import STRME
from tests.optim.test_optimizer import BATCHES, X, Y, network, trained, weights

ROWS = DataLoader(TensorDataset(X, Y), batch_size=32)
QUIET = {"accelerator": "cpu", "enable_progress_bar": False, "enable_model_summary": False}


@pytest.fixture
def pl():
    return importlib.import_module("lightning.pytorch")


def classifier(pl, skipped=(), part=False):
    class Classifier(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = network()

        def training_step(self, batch, index):
            return None if index in skipped else F.cross_entropy(self.net(batch[0]), batch[1])

        def validation_step(self, batch):
            self.validated = weights(self)

        def configure_optimizers(self):
            return STRME(self.net if part else self)

    return Classifier()


def average_after(batches):
    model, optimizer = trained(network(), batches)
    optimizer.load_average()
    return weights(model)


def stored(path):
    return nn.utils.parameters_to_vector(torch.load(path)["state_dict"].values())


@pytest.mark.parametrize(("package", "part"), [("lightning.pytorch", False), ("pytorch_lightning", True)])
def test_the_last_checkpoint_holds_the_final_model(tmp_path, package, part):
    pl = importlib.import_module(package)
    trainer = pl.Trainer(max_steps=30, logger=False, default_root_dir=tmp_path, **QUIET)
    trainer.fit(module := classifier(pl, part=part), ROWS)
    assert torch.equal(weights(module), average_after((BATCHES * 2)[:30]))
    assert torch.equal(stored(trainer.checkpoint_callback.best_model_path), weights(module))


@pytest.mark.parametrize("weights_only", [False, True])
def test_checkpoints_and_validation_within_an_epoch_get_the_average(tmp_path, pl, weights_only):
    from dist_strme.lightning import AveragedWeights

    saver = pl.callbacks.ModelCheckpoint(
        tmp_path, "{step}", every_n_train_steps=7, save_top_k=-1, save_weights_only=weights_only
    )
    callbacks = [saver, AveragedWeights()]
    trainer = pl.Trainer(max_epochs=1, val_check_interval=15, logger=False, callbacks=callbacks, **QUIET)
    trainer.fit(module := classifier(pl), ROWS, ROWS)
    assert len(trainer.callbacks) == 2
    assert torch.equal(module.validated, average_after(BATCHES[:15]))
    assert torch.equal(stored(tmp_path / "step=14.ckpt"), average_after(BATCHES[:14]))

    trainer.validate(module, ROWS, ckpt_path=tmp_path / "step=7.ckpt", verbose=False)
    assert torch.equal(module.validated, average_after(BATCHES[:7]))


def test_lightning_monitors_the_rate_and_passes_over_steps_that_return_none(tmp_path, pl):
    monitor = pl.callbacks.LearningRateMonitor(log_momentum=True, log_weight_decay=True)
    logger = pl.loggers.CSVLogger(tmp_path)
    trainer = pl.Trainer(max_epochs=10, logger=logger, callbacks=[monitor], **QUIET)
    with pytest.warns(UserWarning, match="skipped a batch"):
        trainer.fit(module := classifier(pl, skipped=(0, 7)), ROWS)
    assert set(monitor.lrs["lr-STRME"]) == {1.0}
    assert F.cross_entropy(module.net(X), Y) < 0.3


@pytest.fixture
def accelerated():
    from accelerate import Accelerator
    from accelerate.state import AcceleratorState, GradientState

    accelerator, model = Accelerator(cpu=True, gradient_accumulation_steps=2), network().double()
    yield accelerator, *accelerator.prepare(model, STRME(model))
    AcceleratorState._reset_state(reset_partial_state=True)
    GradientState._reset_state()


def closure_over(accelerator, model, batches):
    def closure():
        losses = [F.cross_entropy(model(inputs.double()), targets) for inputs, targets in batches]
        for loss in losses:
            accelerator.backward(loss)
        return torch.stack(losses).mean()

    return closure


def test_accelerates_accumulation_is_refused_before_a_step(accelerated):
    accelerator, model, optimizer = accelerated
    with pytest.raises(InputError, match=r"Leave out accelerator\.accumulate"):
        for batch in BATCHES[:2]:
            with accelerator.accumulate(model):
                optimizer.step(closure_over(accelerator, model, [batch]))
    assert torch.equal(weights(model), weights(network().double()))


def test_accelerate_trains_when_the_closure_accumulates(accelerated):
    accelerator, model, optimizer = accelerated
    for pair in list(zip(BATCHES[::2], BATCHES[1::2], strict=True)) * 12:
        optimizer.step(closure_over(accelerator, model, pair))
    assert F.cross_entropy(model(X.double()), Y) < 0.3
