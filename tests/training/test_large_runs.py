"""A large run is not held up by scores or checkpoints."""

import json
import os
import signal
import time

import pytest
import torch
from torch import nn

import dist_strme
from dist_strme.runs import checkpoint
from dist_strme.training.rank import checkpoints
from tests.pytorch_problems import blobs, fit, network

LARGE = blobs(120_000)


def counting():
    model, rows = network(), []
    model.register_forward_pre_hook(lambda _, given: rows.append(len(given[0])))
    return model, rows


def test_large_data_gets_a_named_estimate_and_the_objective_only_when_it_is_read(tmp_path):
    model, rows = counting()
    result = fit(model, LARGE, max_iterations=20, out=tmp_path)
    assert sum(rows) < len(LARGE[1]) / 2
    stored = json.loads((tmp_path / "run.json").read_text())["summary"]
    assert stored["objective"] is None and stored["train_accuracy"] is None
    losses = (
        nn.functional.cross_entropy(model(LARGE[0]), LARGE[1], reduction="none").detach().double().numpy()
    )
    assert stored["objective_estimate"] == pytest.approx(losses.mean(), abs=4 * losses.std() / 10_000**0.5)
    assert result.objective == pytest.approx(losses.mean(), rel=1e-5)


def test_monitor_every_asks_for_all_rows_however_many():
    result = fit(model := network(), LARGE, max_iterations=20, monitor_every=1)
    exact = nn.functional.cross_entropy(model(LARGE[0]), LARGE[1]).item()
    assert result.summary["objective"] == pytest.approx(exact, rel=1e-5)
    assert result.summary["objective_estimate"] is None


def test_no_row_is_scored_after_a_signal_and_the_run_resumes(tmp_path):
    (model, rows), data = counting(), blobs(5000)

    def interrupt(record):
        if record.iteration == 3:
            rows.clear()
            os.kill(os.getpid(), signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        fit(model, data, test=data, out=tmp_path, callbacks=interrupt, max_iterations=6)
    assert not rows and dist_strme.load(tmp_path, network()).objective is None
    resumed = dist_strme.resume(tmp_path, model=network(), data=data, test=data)
    assert resumed.objective == fit(network(), data, max_iterations=6).objective


@pytest.mark.parametrize(("cost", "gap"), [(0.1, 30), (10, 250)])
def test_checkpoints_are_spaced_by_their_cost(tmp_path, monkeypatch, cost, gap):
    """On a clock that moves by five seconds an iteration and by ``cost`` a checkpoint."""
    now, saved, encode = [0.0], [], checkpoint.encode

    class Clock:
        perf_counter = staticmethod(time.perf_counter)
        monotonic = staticmethod(lambda: now[0])

    def slowly(state, *arguments, **options):
        if "tally" in state:
            saved.append(now[0])
            now[0] += cost
        return encode(state, *arguments, **options)

    def tick(record):
        now[0] += 5

    monkeypatch.setattr(checkpoints, "time", Clock)
    monkeypatch.setattr(checkpoint, "encode", slowly)
    fit(network(), blobs(5000), out=tmp_path, callbacks=tick, max_iterations=170, monitor_every=0)
    gaps = torch.tensor(saved[1:-1]).diff() - cost
    assert len(gaps) >= 2 and gap - 0.01 <= gaps.min() and gaps.max() <= gap + 5.01
