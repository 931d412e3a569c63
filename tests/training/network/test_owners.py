"""``strme-kron`` on real process groups: one path on any number of owners, and across a kill."""

import functools
import os
import shutil
import signal
import traceback
from itertools import pairwise
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint

import dist_strme
from dist_strme.group import Group
from dist_strme.optim import buckets
from dist_strme.training.network import saving
from tests.optim.networks import Bag, Odd, Recurrent, X, Y, convolutional
from tests.problems import flat
from tests.ranks import on_ranks


def deep(width=24):
    hidden = [part for _ in range(5) for part in (nn.Linear(width, width), nn.LayerNorm(width), nn.Tanh())]
    return nn.Sequential(nn.Linear(64, width), *hidden, nn.Linear(width, 10))


class Reentrant(nn.Module):
    """The backward pass reaches one layer twice."""

    def __init__(self):
        super().__init__()
        self.first, self.twice, self.head = nn.Linear(64, 16), nn.Linear(16, 16), nn.Linear(16, 10)

    def forward(self, rows):
        hidden = self.first(rows)
        for _ in range(2):
            hidden = checkpoint(self.twice, hidden, use_reentrant=hidden.requires_grad).tanh()
        return self.head(hidden)


class Clamped(nn.Sequential):
    """Writes to its own weights, and counts its calls in a buffer."""

    def __init__(self):
        super().__init__(nn.Linear(64, 16), nn.Tanh(), nn.Linear(16, 10))
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, rows):
        self[0].weight.data.clamp_(-0.1, 0.1)
        self.calls += self.training
        return super().forward(rows)


CASES = {
    "deep": (deep, {"max_iterations": 30}),
    "penalty, micro-batches": (convolutional, {"l2": 1e-3, "no_decay": ["bias"], "micro_batch": 16}),
    "odd parameters, failed tests": (Odd, {"mu0": 1e3, "b0": 32}),
    "ranks without rows": (Recurrent, {"b0": 4}),
    "one block": (Bag, {"sharing": "independent"}),
    "re-entrant": (Reentrant, {"patience": 2, "holdout": 0.2, "monitor_every": 0.25}),
    "warm-up": (deep, {"warmup": 0.2}),
}


def fit(network, seed=0, **settings):
    torch.manual_seed(seed)
    settings = {"max_iterations": 8, "monitor_every": 0.5, "threads": 1} | settings
    return dist_strme.fit(network().double(), (X, Y), **settings)


def path(result):
    return [(each.accepted, each.sample_size) for each in result.history], flat(result.model.state_dict())


def all_cases(names=CASES, bucket=1 << 30):
    """Each rank's model starts with other weights, and rank 0's count. Tiny buckets divide any model."""
    seed = dist.get_rank() if dist.is_initialized() else 0
    with mock.patch.dict(buckets.BUCKET_BYTES, cpu=bucket):
        return {
            name: path(fit(network, seed, **settings))
            for name, (network, settings) in CASES.items()
            if name in names
        }


@functools.cache
def in_one_process():
    return all_cases()


@pytest.mark.parametrize(("size", "bucket"), [(1, 2000), (2, 2000), (3, 2000), (8, 2000), (3, 1 << 30)])
def test_any_number_of_ranks_takes_the_path_of_one_process(size, bucket):
    names = list(CASES) if size < 8 else ["deep", "ranks without rows"]
    first, *others = on_ranks(functools.partial(all_cases, names, bucket), size)
    assert isinstance(first, dict), first
    assert (False, 32) in in_one_process()["odd parameters, failed tests"][0]
    for name in names:
        decisions, weights = in_one_process()[name]
        assert first[name][0] == decisions, name
        assert (first[name][1] - weights).abs().max() < 1e-8, name
        assert all(torch.equal(other[name][1], first[name][1]) for other in others), name


def test_what_a_forward_pass_writes_to_the_weights_does_not_depend_on_the_scoring():
    never, often = (fit(Clamped, monitor_every=every).model[0].weight for every in (0, 0.1))
    assert torch.equal(never, often)


def test_buffers_advance_with_each_step_of_the_warm_up_too():
    plain, warmed = (fit(Clamped, warmup=passes, warmup_batch=100) for passes in (0, 0.5))
    steps = [sum(record.accepted for record in result.history) for result in (plain, warmed)]
    assert warmed.model.calls - plain.model.calls == 4 + steps[1] - steps[0]


def killed(folder):
    calls = []

    def loss(outputs, targets):
        calls.append(None)
        if dist.get_rank() == 2 and len(calls) == 50:
            os.kill(os.getpid(), signal.SIGKILL)
        return F.cross_entropy(outputs, targets)

    with (
        mock.patch.object(saving, "LEAST_SHARD_BYTES", 8000),
        mock.patch.dict(buckets.BUCKET_BYTES, cpu=2000),
    ):
        fit(deep, loss=loss, max_iterations=40, out=folder, checkpoint_every=0, monitor_every=0)


def resumed(folder, bucket):
    with mock.patch.dict(buckets.BUCKET_BYTES, cpu=bucket):
        return path(dist_strme.resume(folder, model=deep().double(), data=(X, Y), loss=F.cross_entropy))


def test_a_run_killed_on_four_ranks_resumes_on_three(tmp_path):
    first, _, victim, _ = on_ranks(functools.partial(killed, run := tmp_path / "run"), 4)
    assert victim is None and "lost contact" in str(first)
    assert 15 < len((run / "history.jsonl").read_text().splitlines()) < 40
    expected = path(fit(deep, loss=F.cross_entropy, max_iterations=40))
    for bucket in (2000, 1 << 30):
        folder = shutil.copytree(run, tmp_path / str(bucket))
        decisions, weights = on_ranks(functools.partial(resumed, folder, bucket), 3)[0]
        assert decisions == expected[0] and (weights - expected[1]).abs().max() < 1e-8


def collectives():
    history = fit(deep, max_iterations=24, monitor_every=0).history
    return {(now.ratio is None, now.collectives - then.collectives) for then, now in pairwise(history)}


def test_a_small_model_takes_two_collectives_a_step_and_three_more_for_a_test():
    assert on_ranks(collectives, 2)[0] == {(True, 2), (False, 5)}


def traffic():
    """Whether the first bucket left before the backward pass reached the first layer, and the history."""
    model, events, start_reduce = deep(256), [], Group.start_reduce
    model[0].weight.register_hook(lambda _: events.append("first layer"))

    def noting(*arguments):
        events.append("bucket")
        return start_reduce(*arguments)

    with mock.patch.dict(buckets.BUCKET_BYTES, cpu=2000), mock.patch.object(Group, "start_reduce", noting):
        result = dist_strme.fit(model, (X.float(), Y), max_iterations=24, monitor_every=0, b0=32)
    return events[0], [record.bytes / (4 * result.parameters) for record in result.history]


def test_a_step_sends_the_gradient_during_the_backward_pass_and_the_weights_once():
    (event, totals), (other_event, _) = on_ranks(traffic, 2)
    assert event == other_event == "bucket"
    steps = torch.tensor(totals).diff()
    assert 2 < steps.min() < steps.median() + 1e-9 < 2.01


def with_own_radius(folder, fails_at):
    """The rule is random and counts its calls. Returns their number, and the weights or the error."""
    calls, random = [], torch.Generator().manual_seed(dist.get_rank() if dist.is_initialized() else 0)

    def rule(mu, norm):
        calls.append(None)
        if len(calls) == fails_at:
            raise KeyError("a bad rule")
        return mu * norm * float(torch.rand((), generator=random))

    with mock.patch.dict(buckets.BUCKET_BYTES, cpu=2000):
        try:
            return path(fit(deep, radius_rule=rule, out=folder))[1], len(calls)
        except Exception as error:
            return repr(error), len(calls)


def test_a_radius_rule_runs_on_rank_0_alone():
    (weights, calls), (_, other_calls) = on_ranks(functools.partial(with_own_radius, None, 0), 2)
    assert (calls, other_calls) == (8, 0)
    assert (weights - with_own_radius(None, 0)[0]).abs().max() < 1e-8


def test_an_error_in_a_radius_rule_comes_after_the_progress_is_saved(tmp_path):
    (error, _), _ = on_ranks(functools.partial(with_own_radius, tmp_path, 6), 2)
    assert "a bad rule" in error
    assert dist_strme.load(tmp_path, deep().double()).iterations == 5


def test_at_most_sixteen_frames_lie_between_fit_and_forward():
    depths = []

    class Counting(nn.Linear):
        def forward(self, rows):
            names = [frame.name for frame in traceback.extract_stack()]
            if "differentiate" in names:
                depths.append(len(names) - names.index("fit") - 2)
            return super().forward(rows)

    dist_strme.fit(Counting(64, 10).double(), (X, Y), max_iterations=2)
    assert depths and max(depths) <= 16
