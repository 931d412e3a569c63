"""The model's own loss, ``batch_loss``, Lightning and Hugging Face."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import dist_strme
from dist_strme import InputError
from tests.pytorch_problems import blobs, fit, network, sentences, weights

X, y = blobs()


class Scoring(nn.Module):
    def __init__(self, wrap):
        super().__init__()
        self.net, self.wrap = network(), wrap

    def forward(self, features, labels=None):
        logits = self.net(features)
        return logits if labels is None else self.wrap(F.cross_entropy(logits, labels), logits)


@pytest.mark.parametrize(
    ("wrap", "data", "loss"),
    [
        (lambda loss, _: loss, (X, y), "model"),
        (lambda loss, logits: (logits, loss), DataLoader(TensorDataset(X, y), batch_size=16), "model"),
        (lambda loss, logits: {"loss": loss, "logits": logits}, {"features": X, "labels": y}, "auto"),
    ],
)
def test_the_loss_that_forward_returns(wrap, data, loss):
    result = fit(Scoring(wrap), data, loss=loss, passes=10)
    assert result.objective == pytest.approx(F.cross_entropy(result.model(X), y).item(), rel=1e-4)
    assert result.objective < 0.15


def test_rows_without_labels():
    def reconstruction(model, rows):
        return F.mse_loss(model(rows), rows)

    result = fit(network(outputs=4), X, batch_loss=reconstruction, passes=20)
    assert result.objective == pytest.approx(reconstruction(result.model, X).item(), rel=1e-4)
    assert result.objective < 0.1


def test_a_loss_that_differentiates_the_model():
    def slope_is_cosine(model, batch):
        t = batch[0].requires_grad_()
        return (torch.autograd.grad(model(t).sum(), t, create_graph=True)[0] - t.cos()).square().mean()

    torch.manual_seed(0)
    model, t = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1)), torch.rand(500, 1) * 2
    fit(model, TensorDataset(t), batch_loss=slope_is_cosine, passes=30)
    assert (model(t) - model(t * 0) - t.sin()).abs().max() < 0.05


def test_a_loss_between_rows_with_numpys_randomness_is_the_same_on_workers(local_ray, tmp_path):
    def contrastive(model, batch):
        views = [model(batch[0] * np.random.uniform(0.8, 1.2)) for _ in range(2)]
        return F.cross_entropy(views[0] @ views[1].T, torch.arange(len(batch[0])))

    def run(**settings):
        loader = DataLoader(TensorDataset(X), batch_size=20)
        return fit(network().double(), loader, batch_loss=contrastive, max_iterations=8, b0=60, **settings)

    torch.testing.assert_close(weights(run(workers=2, out=tmp_path)), weights(run()), rtol=1e-5, atol=1e-7)
    with pytest.raises(InputError, match=r"Pass it again.*batch_loss"):
        dist_strme.resume(tmp_path, model=network(), data=X)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"loss": "model"}, r"forward must return the loss.*shape \(8, 2\)"),
        ({"batch_loss": lambda model, batch: 1.0}, "returned float"),
        ({"batch_loss": lambda model, batch: model(batch).sum().detach()}, "does not depend"),
        ({"batch_loss": lambda model, batch: model(batch.T)}, "batch_loss fails"),
        ({"batch_loss": lambda model, batch: 1.0, "loss": "squared"}, "not both"),
    ],
)
def test_a_loss_that_cannot_train_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        fit(network(), X, **settings)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_lightning_module():
    import lightning

    class Flipped(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = network()

        def training_step(self, batch, index):
            loss = F.cross_entropy(self.net(batch[0]), 1 - batch[1])
            self.log("loss", loss)
            return {"loss": loss}

    class Hooked(Flipped):
        def on_train_epoch_end(self):
            pass

    result = fit(Flipped(), (X, y), test=(X, y), passes=10)
    assert result.test_loss == pytest.approx(F.cross_entropy(result.model.net(X), 1 - y).item(), rel=1e-4)
    assert result.test_loss < 0.15 and "log" not in vars(result.model)
    with pytest.warns(UserWarning, match="not on_train_epoch_end"):
        fit(Hooked(), (X, y), max_iterations=1)
    result.model.automatic_optimization = False
    with pytest.raises(InputError, match="automatic_optimization"):
        fit(result.model, (X, y))


def gpt():
    from transformers import GPT2Config, GPT2LMHeadModel

    torch.manual_seed(0)
    # As many tokens as positions, so that no shape tells them apart.
    sizes = {"vocab_size": 8, "n_positions": 8, "n_embd": 16, "n_layer": 1, "n_head": 2}
    return GPT2LMHeadModel(GPT2Config(**sizes, bos_token_id=0, eos_token_id=0))


TOKENS = (torch.arange(64)[:, None] + torch.arange(8)) % 8


@pytest.mark.parametrize(
    ("data", "loss"),
    [
        ([{"input_ids": row, "labels": row} for row in TOKENS], "auto"),
        (TOKENS, "auto"),
        ((TOKENS, TOKENS), "auto"),
        ((TOKENS, TOKENS), "cross-entropy"),
        ((TOKENS[:, :-1], TOKENS[:, 1:]), "cross-entropy"),
    ],
)
def test_a_causal_model_is_scored_on_the_next_token(data, loss):
    result = fit(gpt(), data, loss=loss, max_iterations=3)
    assert result.objective == pytest.approx(result.model.eval()(TOKENS, labels=TOKENS).loss.item(), rel=1e-4)


def test_labels_that_would_be_shifted_twice_are_pointed_out():
    with pytest.warns(UserWarning, match="shifts them again"):
        fit(gpt(), {"input_ids": TOKENS[:, :-1], "labels": TOKENS[:, 1:]}, max_iterations=1)


@pytest.mark.parametrize("streamed", [False, True])
def test_a_ragged_hugging_face_data_set_has_the_mean_over_its_tokens(streamed):
    from datasets import Dataset

    texts = [tokens for tokens, _ in sentences(40)]
    rows = Dataset.from_dict({"input_ids": [text.tolist() for text in texts], "text": ["unused"] * 40})
    result = fit(gpt(), rows.to_iterable_dataset() if streamed else rows, passes=1, micro_batch=7)
    sums = [
        result.model.eval()(text[None], labels=text[None]).loss.item() * (len(text) - 1) for text in texts
    ]
    assert result.objective == pytest.approx(sum(sums) / sum(len(text) - 1 for text in texts), rel=1e-4)


def test_a_hugging_face_classifier_reports_accuracy_and_predicts_labels():
    from datasets import Dataset
    from transformers import BertConfig, BertForSequenceClassification

    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
    model = BertForSequenceClassification(BertConfig(vocab_size=8, **sizes))
    rows = Dataset.from_list([{"input_ids": ids.tolist(), "label": label} for ids, label in sentences(60)])
    hits = {"hits": lambda logits, labels: (logits.argmax(1) == labels).double().mean()}
    result = fit(model, rows, test=rows, passes=3, metrics=hits)
    one_by_one = [model.eval()(ids[None]).logits.argmax().item() for ids, _ in sentences(60)]
    assert result.predict(rows.remove_columns("label")).tolist() == one_by_one
    assert (
        result.test_accuracy == result.metrics["hits"] == np.mean(np.equal(one_by_one, list(rows["label"])))
    )
