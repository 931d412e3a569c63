"""Each example runs as a script on a small input, and learns."""

import re
import runpy
import sys
from pathlib import Path

import pytest
import torch

from tests.launch.test_torchrun import torchrun

EXAMPLES = Path(__file__).parent.parent / "examples"
OPINIONS = [
    ["awful", "dull", "poor", "terrible", "boring"],
    ["great", "lovely", "superb", "fine", "charming"],
]
THINGS = ["film", "book", "meal", "hotel", "song", "play", "trip", "game"]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Gives the last test score that the example prints."""

    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        torch.manual_seed(0)
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return float(re.findall(r"^Test \w+ ([\d.]+)", capsys.readouterr().out, re.MULTILINE)[-1])

    return run


@pytest.fixture
def reviews(tmp_path, pretrained):
    lines = [f"A {word} {thing}\t{label}" for label in (0, 1) for word in OPINIONS[label] for thing in THINGS]
    (tmp_path / "reviews.tsv").write_text("\n".join(lines))
    return tmp_path / "reviews.tsv"


def test_the_image_classifier(run):
    assert run("image_classifier.py", "--passes", 2) > 50


def test_the_gpt_on_workers(run, tmp_path, local_ray):
    (tmp_path / "text").write_text("the quick brown fox jumps over the lazy dog. " * 200)
    assert run("gpt.py", "--text", tmp_path / "text", "--passes", 6, "--workers", 2) < 2.5


def test_the_fine_tune(run, reviews):
    assert run("fine_tune.py", reviews, "--passes", 3) > 70


def test_lora(run, reviews, tmp_path):
    assert run("lora.py", reviews, "--passes", 10) > 70
    assert (tmp_path / "runs/lora/adapter_model.safetensors").stat().st_size < 1e6


def test_a_loop_of_ones_own(run):
    assert run("own_loop.py") > 88


def test_sharded_weights(tmp_path):
    script = f"""
import contextlib, io, os, runpy, sys
os.environ["GLOO_SOCKET_IFNAME"] = sys.argv[2]
os.chdir(sys.argv[1])
with contextlib.redirect_stdout(io.StringIO()):
    assert runpy.run_path({str(EXAMPLES / "sharded.py")!r})["accuracy"] > 0.88
"""
    torchrun(script, tmp_path)
    assert len(list((tmp_path / "runs/sharded").glob("*.distcp"))) == 2


def test_a_loop_with_accelerate(run):
    assert run("accelerate_loop.py") > 85


def test_a_loop_under_ray_train(run, local_ray):
    assert run("ray_train.py") > 85


def test_a_search_with_ray_tune(run, local_ray):
    assert run("ray_tune.py") > 85
