"""The user's code raises, or gives NaN, in the middle of a run."""

import itertools
import traceback

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F

import dist_strme
from tests.pytorch_problems import blobs, fit, network, weights

X, y = blobs()


@pytest.mark.parametrize(("workers", "rank"), [(None, 0), (2, 0), (2, 1)])
def test_an_exception_comes_after_the_progress_is_saved(local_ray, tmp_path, workers, rank):
    model, calls, seen = network(), [], []

    def fragile_loss(outputs, targets):
        calls.append(not workers or (dist.is_initialized() and dist.get_rank() == rank))
        if sum(calls) > 40:
            raise KeyError("a bad row")
        return F.cross_entropy(outputs, targets)

    with pytest.raises(dist_strme.RunError if workers else KeyError, match="a bad row") as caught:
        fit(model, (X, y), loss=fragile_loss, out=tmp_path, workers=workers, callbacks=seen.append)
    assert "in fragile_loss" in "".join(traceback.format_exception(caught.value))
    kept = dist_strme.load(tmp_path, network())
    assert kept.stop_reason == "error" and kept.iterations == len(seen) > 5
    assert torch.equal(kept.model[0].weight, model[0].weight)
    assert F.cross_entropy(model(X), y) < F.cross_entropy(network()(X), y) / 1.5
    more = {"loss": F.cross_entropy, "max_iterations": len(seen) + 1, "workers": None}
    again = dist_strme.resume(tmp_path, model=network(), data=(X, y), **more)
    assert again.history[:-1] == kept.history and again.iterations == len(seen) + 1


def test_an_exception_while_scoring_keeps_the_record_of_the_saved_step(tmp_path):
    def fragile_loss(outputs, targets):
        if len(seen) == 3 and not model.training:
            raise KeyError("a bad row")
        return F.cross_entropy(outputs, targets)

    model, seen = network(), []
    with pytest.raises(KeyError, match="a bad row"):
        fit(model, (X, y), loss=fragile_loss, out=tmp_path, callbacks=seen.append, monitor_every=0.01)
    kept = dist_strme.load(tmp_path, network())
    assert kept.iterations == len(kept.history) == 4


def flaky(bad):
    calls = itertools.count()
    return lambda outputs, targets: (
        F.cross_entropy(outputs, targets) * (torch.nan if next(calls) in bad else 1)
    )


@pytest.mark.parametrize("method", ["strme-kron", "strme-1st"])
def test_a_few_nan_losses_are_skipped(method):
    settings = {"method": method, "passes": 15, "monitor_every": 0, "b0": 32, "warmup": 0}
    with pytest.warns(UserWarning, match="skipped"):
        result = fit(network(), (X, y), loss=flaky(range(30, 36)), **settings)
    assert result.stop_reason == "pass-budget" and result.objective < 0.2


def test_a_loss_that_stays_nan_ends_the_run_with_finite_weights():
    with pytest.warns(UserWarning, match="skipped|diverged"):
        result = fit(network(), (X, y), loss=flaky(range(30, 10**6)), monitor_every=0)
    assert result.stop_reason == "diverged" and result.passes < 20 and weights(result).isfinite().all()


def test_an_exception_in_the_final_scores_keeps_the_weights_and_a_whole_checkpoint(tmp_path):
    def fragile_loss(outputs, targets):
        if len(seen) == 10 and not model.training:
            raise KeyError("a bad row")
        return F.cross_entropy(outputs, targets)

    def stop(record):
        seen.append(record)
        return len(seen) == 10

    model, seen, settings = network(), [], {"loss": F.cross_entropy, "max_iterations": 10}
    with pytest.raises(KeyError, match="a bad row"):
        fit(model, (X, y), loss=fragile_loss, out=tmp_path, callbacks=stop, monitor_every=0)
    assert torch.equal(model[0].weight, fit(network(), (X, y), **settings).model[0].weight)
    settings["max_iterations"] = 15
    again = dist_strme.resume(tmp_path, model=network(), data=(X, y), **settings)
    assert torch.equal(weights(again), weights(fit(network(), (X, y), **settings)))
