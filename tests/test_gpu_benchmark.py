"""The benchmark of a GPU machine goes on past a part that fails, and its peers are wired correctly."""

import copy
import json
import os
import time

import torch
from torch import nn

from benchmarks.gpu import parts
from benchmarks.gpu.report import Report
from benchmarks.race.peers import Muon, TorchMuon


def raises():
    raise ValueError("a <b>wrong</b> answer")


def dies():
    os._exit(7)


def hangs():
    yield {"so far": 1.0}
    time.sleep(600)


def passes():
    return {"answer": 2.0}


def test_a_part_that_raises_dies_or_hangs_loses_only_itself(tmp_path):
    works = {work.__name__: work for work in (raises, dies, hangs, passes)}
    report = Report(tmp_path, "a machine", [*works, "late"], [])
    for name, work in works.items():
        parts.run(name, work, 3 if work is hangs else 120, 1, report)
    parts.run("late", passes, 0, 1, report)
    found = json.loads((tmp_path / "results.json").read_text())["parts"]
    statuses = [part["status"] for part in found.values()]
    assert statuses == ["failed", "failed", "out of time", "passed", "not run"]
    assert "status 7" in found["dies"]["error"] and found["hangs"]["figures"] == {"so far": 1}
    assert "    ValueError: a <b>wrong</b> answer" in (tmp_path / "report.md").read_text()


def test_torchs_muon_moves_a_convolution_as_the_plain_one_does():
    plain = nn.Conv2d(3, 8, 3, bias=False)
    start, inputs = plain.weight.detach().clone(), torch.randn(16, 3, 5, 5)
    layers = {Muon: plain, TorchMuon: copy.deepcopy(plain).to(memory_format=torch.channels_last)}
    for kind, layer in layers.items():
        layer(inputs).square().mean().backward()
        kind([layer.weight], 0.1, 0.1).step()
    ours, theirs = (layer.weight.detach() - start for layer in layers.values())
    # torch's computes in bfloat16.
    assert (ours - theirs).norm() < 0.05 * ours.norm()
