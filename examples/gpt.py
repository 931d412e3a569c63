"""A small GPT-2 that learns the bytes of a text file: by default, Python's own reference manual."""

import argparse
from pathlib import Path
from pydoc_data.topics import topics

import torch
from transformers import GPT2Config, GPT2LMHeadModel

import dist_strme

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--text", type=Path)
parser.add_argument("--passes", type=float, default=2)
parser.add_argument("--workers", type=int)
arguments = parser.parse_args()

text = arguments.text.read_bytes() if arguments.text else "".join(topics.values()).encode()
rows = torch.tensor(list(text)).unfold(0, 64, 64)
train, test = {"input_ids": rows[len(rows) // 20 :]}, {"input_ids": rows[: len(rows) // 20]}

sizes = {"vocab_size": 256, "n_positions": 64, "n_embd": 64, "n_layer": 2, "n_head": 4}
model = GPT2LMHeadModel(GPT2Config(**sizes, bos_token_id=0, eos_token_id=0, pad_token_id=0))
result = dist_strme.fit(model, train, test=test, passes=arguments.passes, workers=arguments.workers)

print(f"Test loss {result.test_loss:.2f}")
sample = model.eval().generate(test["input_ids"][:1, :16], max_length=64, do_sample=True)
print(bytes(sample[0].tolist()).decode(errors="replace"))
