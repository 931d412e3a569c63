"""A language model's output layer is spared the positions that have no label."""

import pytest
import torch

import dist_strme
from tests.pretrained.conftest import WORDS, tokenizer
from tests.pretrained.test_examples import chat

CHATS = [chat("a b c " * (1 + at % 3), ("good", "bad film")[at % 2]) for at in range(24)]


def fit(name, **settings):
    """The result, and the number of positions in each call of the output layer."""
    positions = []

    def note(layer, inputs, outputs):
        if isinstance(layer, torch.nn.Linear) and layer.out_features == len(WORDS):
            positions.append(outputs.shape[:-1].numel())

    with torch.nn.modules.module.register_module_forward_hook(note):
        result = dist_strme.fit(name, CHATS, max_iterations=6, b0=8, micro_batch=24, **settings)
        assert result.objective > 0
    return result, positions


@pytest.mark.parametrize("lora", [None, 2])
def test_the_run_is_that_of_the_models_own_loss(bases, lora):
    short, positions = fit(bases["llama"], lora=lora, test=CHATS)
    whole, all_positions = fit(bases["llama"], lora=lora, test=CHATS, metrics={"one": lambda *_: 1.0})
    assert positions[-1] == 12 * 2 + 12 * 3 and positions[-1] not in all_positions
    assert [each.loss for each in short.history] == pytest.approx([each.loss for each in whole.history], 1e-4)
    assert short.test_loss == pytest.approx(whole.test_loss, 1e-4)


def test_a_loss_with_a_further_term_is_left_to_the_model(tmp_path):
    import transformers as hf

    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_local_experts": 3}
    heads = {"num_attention_heads": 2, "num_key_value_heads": 2}
    config = hf.MixtralConfig(vocab_size=len(WORDS), **sizes, **heads, output_router_logits=True)
    hf.MixtralForCausalLM(config).save_pretrained(tmp_path)
    tokenizer().save_pretrained(tmp_path)
    assert fit(f"hf:{tmp_path}")[1][-1] == 24 * 15
