"""``with_strme`` on the trainers of TRL, sentence-transformers and sequence-to-sequence models."""

import copy
import math

import pytest
import torch
import transformers as hf
from datasets import Dataset
from tokenizers import Tokenizer, models, pre_tokenizers
from torchmetrics import SumMetric

from dist_strme import InputError
from dist_strme.huggingface import STRMETrainer, with_strme

QUIET = {"use_cpu": True, "bf16": False, "report_to": [], "save_strategy": "no", "disable_tqdm": True}
QUIET["activation_checkpointing"] = False
NEXT = {"red": "green", "green": "blue", "blue": "red"}


def words():
    found = Tokenizer(models.WordLevel({word: at for at, word in enumerate(["pad", "end", *NEXT])}, "pad"))
    found.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    return found


def tokenizer():
    return hf.PreTrainedTokenizerFast(tokenizer_object=words(), pad_token="pad", eos_token="end")


def llama():
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    return hf.LlamaForCausalLM(hf.LlamaConfig(vocab_size=5, **sizes))


def answers(model):
    return model.eval()(torch.tensor([[2], [3], [4]])).logits[:, 0].argmax(1).tolist()


def test_sft_learns_and_logs_what_the_plain_trainer_does(tmp_path):
    trl = pytest.importorskip("trl")
    rows = Dataset.from_list([{"prompt": f"{a} ", "completion": f"{b} "} for a, b in NEXT.items()] * 16)
    model, logs = llama(), []
    for kind, steps in ((trl.SFTTrainer, 1), (with_strme(trl.SFTTrainer), 20)):
        more = {"max_steps": steps, "logging_steps": 1, "gradient_accumulation_steps": 2}
        arguments = trl.SFTConfig(tmp_path, **QUIET | more)
        trainer = kind(copy.deepcopy(model), arguments, train_dataset=rows, processing_class=tokenizer())
        trainer.train()
        logs.append(trainer.state.log_history)
    for name in ("loss", "entropy", "mean_token_accuracy", "num_tokens"):
        assert logs[1][0][name] == pytest.approx(logs[0][0][name], rel=1e-5)
    assert [entry["num_tokens"] for entry in logs[1][:20]] == [48 * step for step in range(1, 21)]
    assert answers(trainer.model) == [3, 4, 2]


@pytest.mark.parametrize("lora", [False, True])
def test_dpo_comes_to_prefer_the_chosen_answers(tmp_path, lora):
    trl, peft = pytest.importorskip("trl"), pytest.importorskip("peft")
    pairs = [{"prompt": f"{a} ", "chosen": f"{b} ", "rejected": f"{a} "} for a, b in NEXT.items()]
    model = llama()
    reference = {"peft_config": peft.LoraConfig(target_modules="all-linear")}
    trainer = with_strme(trl.DPOTrainer)(
        model,
        args=trl.DPOConfig(tmp_path, max_steps=20, logging_steps=1, beta=1.0, **QUIET),
        train_dataset=Dataset.from_list(pairs * 8),
        processing_class=tokenizer(),
        **reference if lora else {"ref_model": copy.deepcopy(model)},
    )
    trainer.train()
    first, last = trainer.state.log_history[0], trainer.state.log_history[19]
    # The model starts as its reference, and a trial's margins would show in the first step's.
    assert (first["loss"], first["rewards/margins"]) == pytest.approx((math.log(2), 0), abs=1e-5)
    assert last["num_tokens"] == 20 * 8 * 6
    assert last["rewards/accuracies"] == 1 and last["loss"] < 0.65


def test_a_sequence_to_sequence_model_generates_what_it_learnt(tmp_path):
    sizes = {"d_model": 16, "d_kv": 8, "d_ff": 16, "num_layers": 1, "num_heads": 2, "dropout_rate": 0.0}
    model = hf.T5ForConditionalGeneration(hf.T5Config(vocab_size=5, decoder_start_token_id=0, **sizes))
    rows = [{"input_ids": [a, 1], "labels": [b, 1]} for a, b in ((2, 3), (3, 4), (4, 2))]
    more = {"max_steps": 40, "predict_with_generate": True, "generation_max_length": 3}
    arguments = hf.Seq2SeqTrainingArguments(tmp_path, **QUIET | more)
    trainer = with_strme(hf.Seq2SeqTrainer)(model, arguments, train_dataset=rows * 8, strme={"l2": 0})
    trainer.train()
    assert trainer.predict(rows).predictions[:, 1:3].tolist() == [row["labels"] for row in rows]


@pytest.fixture
def pair_trainer(tmp_path):
    st = pytest.importorskip("sentence_transformers")
    from sentence_transformers.sentence_transformer import losses, modules

    model = st.SentenceTransformer(modules=[modules.StaticEmbedding(words(), embedding_dim=8)], device="cpu")
    pairs = [{"one": a, "other": b, "label": int(a == b)} for a in NEXT for b in NEXT]
    return with_strme(st.SentenceTransformerTrainer)(
        model,
        st.SentenceTransformerTrainingArguments(str(tmp_path), max_steps=30, logging_steps=5, **QUIET),
        train_dataset={"pairs": Dataset.from_list(pairs * 8)},
        loss={"pairs": losses.SoftmaxLoss(model, 8, 2)},
    )


def test_the_head_in_a_loss_is_trained(pair_trainer):
    pair_trainer.model.requires_grad_(False)
    pair_trainer.train()
    assert pair_trainer.state.log_history[-2]["loss"] < 0.2


def test_under_ddp_the_head_in_a_loss_is_named(pair_trainer, monkeypatch):
    monkeypatch.setattr(type(pair_trainer.args), "world_size", 2)
    with pytest.warns(UserWarning, match=r"not trained.*SoftmaxLoss\.classifier\.weight"):
        pair_trainer.create_optimizer()


def test_the_counters_of_ones_own_trainer_see_each_batch_once(tmp_path):
    calls = []

    class Counting(hf.Trainer):
        def compute_loss(self, model, inputs, **more):
            calls.append(None)
            self.rows += len(inputs["labels"])
            self.sums["steps"] += 1
            self.sums.setdefault("seen", []).append(self.state.global_step)
            self.metric.update(1.0)
            return super().compute_loss(model, inputs, **more)

    rows = [{"input_ids": [2, 3, 4], "labels": [2, 3, 4]}] * 8
    trainer = with_strme(Counting)(llama(), hf.TrainingArguments(tmp_path, max_steps=4, **QUIET), None, rows)
    trainer.rows, trainer.sums, trainer.metric = 0, {"steps": torch.tensor(0)}, SumMetric()
    trainer.train()
    assert len(calls) > 4
    assert (trainer.rows, trainer.metric.compute()) == (32, 4)
    assert trainer.sums == {"steps": 4, "seen": [0, 1, 2, 3]}


def test_it_takes_only_classes_of_trainers():
    assert with_strme(hf.Trainer) is with_strme(STRMETrainer) is STRMETrainer
    with pytest.raises(InputError, match=r"subclass of transformers\.Trainer"):
        with_strme(hf.TrainingArguments)
