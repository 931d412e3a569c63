"""``STRMETrainer`` on a tiny GPT-2 that learns to count."""

import functools
import os

import pytest
import torch
from transformers import GPT2Config, GPT2LMHeadModel, Trainer, TrainingArguments

from dist_strme import InputError
from dist_strme.huggingface import STRMETrainer
from dist_strme.optim import STRME
from tests.ranks import on_ranks

TOKENS = (torch.arange(128)[:, None] * 7 + torch.arange(8)) % 20
# Rows have different numbers of labels, so that a mean of means would show.
ROWS = [
    {"input_ids": row, "labels": row.masked_fill(torch.arange(8) > 2 + i % 6, -100)}
    for i, row in enumerate(TOKENS)
]


def trainer(folder, dropout=0.1, **arguments):
    torch.manual_seed(0)
    rates = dict.fromkeys(("resid_pdrop", "embd_pdrop", "attn_pdrop"), dropout)
    model = GPT2LMHeadModel(GPT2Config(vocab_size=20, n_positions=8, n_embd=16, n_layer=1, n_head=2, **rates))
    usual = {"per_device_train_batch_size": 16, "use_cpu": True, "disable_tqdm": True, "report_to": "none"}
    return STRMETrainer(model, TrainingArguments(folder, **usual | arguments), None, ROWS, ROWS)


def weights(model):
    return torch.nn.utils.parameters_to_vector(model.parameters()).detach()


def test_it_learns_and_scores_saves_and_returns_the_average(tmp_path):
    run = trainer(
        tmp_path, max_steps=80, eval_strategy="epoch", logging_steps=40, gradient_checkpointing=True
    )
    run.train()
    returned = weights(run.model)
    assert run.model.eval()(input_ids=TOKENS, labels=TOKENS).loss < 0.3
    scores = [entry["eval_loss"] for entry in run.state.log_history if "eval_loss" in entry]
    assert run.evaluate()["eval_loss"] == scores[-1]
    assert torch.equal(weights(GPT2LMHeadModel.from_pretrained(tmp_path / "checkpoint-80")), returned)
    with run.optimizer.optimizer.averaged():
        assert torch.equal(weights(run.model), returned)
    assert not torch.equal(weights(run.model), returned)
    logged = next(entry for entry in run.state.log_history if "loss" in entry)
    assert "learning_rate" not in logged
    assert min(logged["mu"], logged["grad_norm"], logged["loss"]) > 0


def test_a_resumed_run_ends_as_the_whole_one(tmp_path):
    whole, resumed = (trainer(tmp_path, max_steps=12, save_steps=5) for _ in range(2))
    whole.train()
    resumed.train(resume_from_checkpoint=str(tmp_path / "checkpoint-5"))
    assert torch.equal(weights(resumed.model), weights(whole.model))


@pytest.mark.parametrize("smoothing", [0, 0.1])
def test_accumulated_batches_give_the_steps_of_one_large_batch(tmp_path, smoothing):
    common = {"dropout": 0, "max_steps": 4, "save_strategy": "no", "label_smoothing_factor": smoothing}
    large = trainer(tmp_path, **common)
    small = trainer(tmp_path, per_device_train_batch_size=4, gradient_accumulation_steps=4, **common)
    assert small.train().training_loss == pytest.approx(large.train().training_loss, rel=1e-4)
    assert small.evaluate(ROWS[:4])["eval_loss"] == pytest.approx(
        large.evaluate(ROWS[:4])["eval_loss"], rel=1e-3
    )


def test_what_cannot_be_honoured_is_named(tmp_path):
    with pytest.warns(UserWarning, match="weight_decay has no effect"):
        run = trainer(tmp_path, weight_decay=0.1)
    with pytest.raises(InputError, match="its own optimizer"):
        STRMETrainer(run.model, run.args, optimizers=(torch.optim.AdamW(run.model.parameters()), None))


@pytest.mark.filterwarnings("error:STRME")
@pytest.mark.parametrize("schedule", ["polynomial", "cosine"])
def test_the_schedule_has_no_effect(tmp_path, schedule):
    (plain := trainer(tmp_path, max_steps=3, save_strategy="no")).train()
    scheduled = trainer(tmp_path, max_steps=3, save_strategy="no", lr_scheduler_type=schedule, warmup_steps=1)
    scheduled.train()
    assert torch.equal(weights(scheduled.model), weights(plain.model))


def test_a_first_batch_without_labels_is_passed_over(tmp_path):
    run = trainer(tmp_path, max_steps=13, save_strategy="no", train_sampling_strategy="sequential")
    run.train_dataset = [row | {"labels": torch.full((8,), -100)} for row in ROWS[:16]] + ROWS
    before = run.evaluate()["eval_loss"]
    with pytest.warns(UserWarning, match="skipped a batch"):
        run.train()
    assert run.evaluate()["eval_loss"] < before - 0.1


def test_a_plain_trainer_points_to_ours(tmp_path):
    run = trainer(tmp_path, max_steps=1)
    for given in ({"optimizers": (STRME(run.model), None)}, {"optimizer_cls_and_kwargs": (STRME, {})}):
        with pytest.raises(InputError, match="STRMETrainer"):
            Trainer(run.model, run.args, train_dataset=ROWS, **given).train()


def with_fsdp(folder, form):
    """accelerate shards only on GPUs, so its state is set here as it would be there."""
    from accelerate import state

    os.environ["LOCAL_RANK"] = os.environ["RANK"]
    made = state.AcceleratorState.__init__

    def sharding(self, *arguments, fsdp_plugin=None, **options):
        made(self, *arguments, fsdp_plugin=fsdp_plugin, **options)
        if fsdp_plugin is not None:
            self.distributed_type = state.PartialState().distributed_type = state.DistributedType.FSDP
            self.fsdp_plugin = fsdp_plugin

    state.AcceleratorState.__init__ = sharding
    arguments = {"dropout": 0, "max_steps": 8, "save_steps": 5, "per_device_train_batch_size": 4}
    arguments |= {"gradient_accumulation_steps": 2, "fsdp": True}
    config = {"version": 2, "state_dict_type": form}
    found = []
    for start in (None, str(folder / "checkpoint-5")):
        (run := trainer(folder, fsdp_config=dict(config), **arguments)).train(resume_from_checkpoint=start)
        found.append(torch.cat([p.full_tensor().detach().flatten() for p in run.model.parameters()]))
    return found


@pytest.mark.parametrize("form", ["FULL_STATE_DICT", "SHARDED_STATE_DICT"])
def test_with_fsdp_it_takes_the_steps_of_one_process_and_resumes(tmp_path, form):
    found = on_ranks(functools.partial(with_fsdp, tmp_path, form), 2)[0]
    assert isinstance(found, list), found
    (alone := trainer(tmp_path / "alone", dropout=0, max_steps=8)).train()
    assert torch.equal(*found)
    torch.testing.assert_close(found[0], weights(alone.model), rtol=0, atol=1e-4)
