"""How the driver and the workers treat a large model, or one that is meant for a GPU."""

import subprocess
import sys
import time
from types import SimpleNamespace

import pytest
import ray
import torch
from torch import nn

import dist_strme
from dist_strme.launch.ray import health
from dist_strme.training.driver import run
from tests.pytorch_problems import blobs, fit, weights

DATA = blobs()


class Wide(nn.Module):
    """A frozen bfloat16 layer of 2 MB and a convolution of 1 MB. It refuses to run outside a worker."""

    def __init__(self, anywhere=False):
        super().__init__()
        torch.manual_seed(0)
        self.anywhere = anywhere
        self.base = nn.Linear(4, 2**18).bfloat16().requires_grad_(False)
        self.head = nn.Conv2d(2**15, 2, 2).to(memory_format=torch.channels_last)

    def forward(self, x):
        assert self.anywhere or torch.distributed.is_initialized(), "The driver has run the model."
        assert self.base.weight.dtype == torch.bfloat16
        assert self.head.weight.is_contiguous(memory_format=torch.channels_last)
        return self.head(self.base(x)[:, : 2**17].view(-1, 2**15, 2, 2)).flatten(1)


def test_a_gpu_model_is_stored_once_for_all_workers_and_never_run_by_the_driver(
    local_ray, monkeypatch, tmp_path
):
    stored, put = [], ray.put
    monkeypatch.setattr(run, "may_use_gpus", lambda resources: True)
    monkeypatch.setattr(ray, "put", lambda piece: stored.append(piece.nbytes) or put(piece))
    data, model = tuple(part[:8] for part in DATA), Wide()
    result = fit(model, data, workers=2, max_iterations=1, out=tmp_path)
    assert sorted(stored) == [model.head.weight.nbytes, model.base.weight.nbytes]
    assert not torch.equal(model.head.weight, Wide().head.weight)
    assert torch.equal(model.base.weight, Wide().base.weight)
    assert torch.equal(weights(dist_strme.load(tmp_path, Wide())), weights(result))


WITHOUT_RAY = """
import sys
sys.modules["ray"] = None
from dist_strme.cli.main import run
sys.exit(run(["train", "digits", "--workers", "2", "--out", sys.argv[1]]))
"""


def test_workers_without_ray_are_refused_with_the_remedy(tmp_path):
    command = [sys.executable, "-c", WITHOUT_RAY, tmp_path / "run"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2 and "pip install ray" in done.stderr and "Traceback" not in done.stderr
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("queued", "allocates", "works"), [(True, False, False), (True, True, True), (False, False, True)]
)
def test_a_thread_that_spins_while_its_gpu_is_stuck_is_not_working(monkeypatch, queued, allocates, works):
    monkeypatch.setattr(torch.cuda, "memory_stats", lambda _: {"allocation.all.allocated": int(allocates)})
    monkeypatch.setattr(torch.cuda, "default_stream", lambda _: SimpleNamespace(query=lambda: not queued))
    activity, started = health.Activity(torch.device("cuda", 0)), time.thread_time()
    while time.thread_time() < started + 0.05:
        pass
    assert activity.since_last_asked() == works
