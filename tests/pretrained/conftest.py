"""Tiny models with a tokenizer of whole words, saved in folders as on the Hub."""

import pytest
import torch

WORDS = "<pad> <end> <user> <bot> <unk> a b c good bad film".split()  # noqa: SIM905
TEMPLATE = (
    "{% for m in messages %}{{ '<bot>' if m.role == 'assistant' else '<user>' }} {{ m.content }} <end> "
    "{% endfor %}{{ '<bot>' if add_generation_prompt }}"
)


def tokenizer(template=TEMPLATE):
    import transformers
    from tokenizers import Tokenizer, models, pre_tokenizers

    words = Tokenizer(models.WordLevel({word: at for at, word in enumerate(WORDS)}, unk_token="<unk>"))
    words.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    special = {"pad_token": "<pad>", "eos_token": "<end>", "extra_special_tokens": ["<user>", "<bot>"]}
    return transformers.PreTrainedTokenizerFast(tokenizer_object=words, chat_template=template, **special)


@pytest.fixture(scope="session")
def bases(tmp_path_factory):
    import transformers as hf

    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "intermediate_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2}
    words = {"vocab_size": len(WORDS), "pad_token_id": 0, "eos_token_id": 1}
    t5 = {"d_model": 16, "d_ff": 32, "d_kv": 8, "num_layers": 1, "num_heads": 2, "decoder_start_token_id": 0}
    models = {
        "llama": hf.LlamaForCausalLM(hf.LlamaConfig(**words, **sizes, max_position_embeddings=32)),
        "bert": hf.BertModel(hf.BertConfig(**words, **sizes)),
        "t5": hf.T5ForConditionalGeneration(hf.T5Config(**words, **t5, dropout_rate=0.0)),
        "vit": hf.ViTModel(hf.ViTConfig(**sizes, image_size=8, patch_size=4)),
    }
    folder = tmp_path_factory.mktemp("bases")
    for name, model in models.items():
        model.save_pretrained(folder / name)
        reader = hf.ViTImageProcessor(size={"height": 8, "width": 8}) if name == "vit" else tokenizer()
        reader.save_pretrained(folder / name)
    return {name: f"hf:{folder / name}" for name in models}
