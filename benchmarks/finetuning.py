"""Whole fine-tuning commands beside ``trl sft``, and the cost of reading a corpus. Prints two tables."""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import cycle, islice, pairwise
from pathlib import Path

import numpy as np
import peft
import psutil
import torch
import transformers

from benchmarks.race import tuning
from benchmarks.race.peers import ADAMW, Peer
from benchmarks.race.task import data_file

MODEL, RANK = "distilbert/distilgpt2", 16
ROWS, TEST_ROWS, _LONGEST_SPEECH = 256, 128, 80
# The peer makes one pass. Ours are tried from 1 upwards until its loss is reached, or downwards while it is.
_PASSES = (0.25, 0.375, 0.5, 0.625, 0.75, 0.875, 1.0, 1.25, 1.5, 2.0)
_CORPUS_ROWS = (20_000, 200_000)
Pairs = list[dict[str, str]]


def dialogue() -> Pairs:
    """A short speech of Shakespeare's as the prompt, and the reply as the completion."""
    speeches = re.split(r"\n\n+", data_file("shakespeare.txt").read_text())
    pairs = [
        {"prompt": f"{first}\n", "completion": reply}
        for first, reply in pairwise(speeches)
        if max(len(first), len(reply)) <= _LONGEST_SPEECH
    ]
    # The test rows come from the end of the text, so that no speech is in both parts.
    order = np.random.default_rng(0).permutation(len(pairs) - TEST_ROWS - 1)
    return [*(pairs[at] for at in order[:ROWS]), *pairs[-TEST_ROWS:]]


@dataclass(frozen=True)
class Contest:
    """Each contestant goes from the file in ``data`` to a folder that ``from_pretrained`` loads."""

    data: Path
    test: Pairs
    lora: bool
    threads: int

    @property
    def title(self) -> str:
        return "sft-lora" if self.lora else "sft"

    def peer(self, peer: Peer, seed: int) -> tuple[float, float]:
        """The seconds and the test loss. What would slow it down on a processor is switched off."""
        flags = f"""--model_name_or_path {MODEL} --dtype float32 --use_cpu --bf16 false --report_to none
            --gradient_checkpointing false --optim adamw_torch_fused --num_train_epochs 1 --warmup_steps 0.05
            --learning_rate {peer.step} --per_device_train_batch_size {peer.batch} --seed {seed}
            --weight_decay {peer.decay} --save_strategy no"""
        if self.lora:
            flags += f" --use_peft --lora_r {RANK} --lora_alpha {2 * RANK} --lora_target_modules all-linear"
        with tempfile.TemporaryDirectory() as out:
            # This is what `trl sft` launches, without the seconds that its launcher takes.
            command = ["trl.scripts.sft", *flags.split(), "--dataset_name", self.data, "--output_dir", out]
            return self._timed(command), self._score(out)

    def ours(self, passes: float, seed: int) -> tuple[float, float]:
        flags = f"--model hf:{MODEL} --passes {passes} --seed {seed} --threads {self.threads} --device cpu"
        flags += f" --lora {RANK}" * self.lora
        with tempfile.TemporaryDirectory() as out:
            train = ["dist_strme", "train", self.data / "train.jsonl", *flags.split(), "--out", f"{out}/run"]
            seconds = self._timed(train) + self._timed(["dist_strme", "export", f"{out}/run", f"{out}/model"])
            return seconds, self._score(f"{out}/model")

    def _timed(self, command: list[object]) -> float:
        started, environment = time.perf_counter(), os.environ | {"OMP_NUM_THREADS": str(self.threads)}
        ran = subprocess.run([sys.executable, "-m", *map(str, command)], env=environment, capture_output=True)
        if ran.returncode:
            raise RuntimeError(ran.stderr.decode())
        return time.perf_counter() - started

    @torch.no_grad()
    def _score(self, folder: str) -> float:
        """The mean loss of the completions' tokens and of the token that ends each."""
        kind = peft.AutoPeftModelForCausalLM if self.lora else transformers.AutoModelForCausalLM
        model, tokenizer = kind.from_pretrained(folder), transformers.AutoTokenizer.from_pretrained(MODEL)
        losses = []
        for start in range(0, len(self.test), 16):
            pairs = self.test[start : start + 16]
            rows = [tokenizer(pair["prompt"] + pair["completion"] + tokenizer.eos_token) for pair in pairs]
            rows = [torch.tensor(row["input_ids"]) for row in rows]
            logits = model.eval()(input_ids=torch.nn.utils.rnn.pad_sequence(rows, batch_first=True)).logits
            for pair, row, scores in zip(pairs, rows, logits, strict=True):
                first = len(tokenizer(pair["prompt"])["input_ids"])
                scores = scores[first - 1 : len(row) - 1]
                losses.append(torch.nn.functional.cross_entropy(scores, row[first:], reduction="none"))
        return float(torch.cat(losses).mean())


def race(contest: Contest, seed: int) -> str:
    peer = tuning.best(contest.title, ADAMW)
    their_seconds, goal = contest.peer(peer, seed)
    at = _PASSES.index(1.0)
    runs = {1.0: contest.ours(1.0, seed)}
    ahead = runs[1.0][1] <= goal
    for passes in _PASSES[:at][::-1] if ahead else _PASSES[at + 1 :]:
        runs[passes] = contest.ours(passes, seed)
        if (runs[passes][1] <= goal) != ahead:
            break
    least = min((passes for passes, (_, loss) in runs.items() if loss <= goal), default=None)
    lead = "not reached | " if least is None else f"{least:g} | {their_seconds / runs[least][0]:.2f}"
    cells = f"{goal:.3f} | {their_seconds:.0f} | {runs[1.0][1]:.3f} | {runs[1.0][0]:.0f} | {lead}"
    return f"| `{contest.title}` | {seed} | {tuning.described(contest.title, ADAMW)} | {cells} |"


def reading(pairs: Pairs, folder: Path, rows: int) -> str:
    """A run of eight steps on a large file. Memory is the peak of what no file backs."""
    write(folder / "corpus.jsonl", islice(cycle(pairs), rows))
    script = f"""
import time, dist_strme, dist_strme.pretrained.examples as examples
read = examples.Tokenising.read
def timed(*arguments):
    started, rows = time.perf_counter(), read(*arguments)
    print(time.perf_counter() - started)
    return rows
examples.Tokenising.read = timed
stamps = []
def stamp(record):
    stamps.append((time.perf_counter(), record.sample_size))
    if len(stamps) == 8:
        print((stamps[-1][0] - stamps[0][0]) / sum(size for _, size in stamps[1:]), flush=True)
        raise SystemExit
dist_strme.fit("hf:{MODEL}", {str(folder / "corpus.jsonl")!r}, lora={RANK}, device="cpu", callbacks=[stamp])
"""
    process, peak = psutil.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE), 0
    while process.poll() is None:
        with suppress(psutil.Error):
            memory = process.memory_info()
            peak = max(peak, memory.rss - memory.shared)
        time.sleep(0.02)
    seconds, a_row = map(float, process.stdout.read().split())
    return f"| {rows:,} | {seconds:.1f} | {seconds / (seconds + a_row * rows):.2%} | {peak >> 20:,} |"


def write(path: Path, pairs: Iterator[dict[str, str]] | Pairs) -> None:
    with path.open("w") as file:
        file.writelines(json.dumps(pair) + "\n" for pair in pairs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["sft", "sft-lora", "reading"], help="Default: all.")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument(
        "--tune", action="store_true", help="No race: tune AdamW until no neighbour is better."
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - {"sft", "sft-lora", "reading"}:
        parser.error(f"unknown part {min(unknown)}")
    torch.set_num_threads(arguments.threads)
    transformers.logging.disable_progress_bar()
    pairs = dialogue()
    with tempfile.TemporaryDirectory() as name:
        write(Path(name, "train.jsonl"), pairs[:ROWS])
        contests = (Contest(Path(name), pairs[ROWS:], lora, arguments.threads) for lora in (False, True))
        print("| Task | Seed | AdamW | Its loss | Its s | Our loss | Our s | Passes to its loss | Lead |")
        print("|---|--:|---|--:|--:|--:|--:|--:|--:|")
        for contest in (each for each in contests if each.title in arguments.parts):
            if arguments.tune:
                tuning.tune(contest.title, ADAMW, lambda peer, contest=contest: contest.peer(peer, 0)[1])
            for seed in range(0 if arguments.tune else arguments.seeds):
                print(race(contest, seed), flush=True)
        if "reading" in arguments.parts and not arguments.tune:
            print("\n| Rows | Seconds to read | Share of one pass | Peak MB |\n|--:|--:|--:|--:|")
            for rows in _CORPUS_ROWS:
                print(reading(pairs, Path(name), rows), flush=True)


if __name__ == "__main__":
    main()
