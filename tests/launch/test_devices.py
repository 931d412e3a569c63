"""The compute kernels on CUDA: on fake tensors anywhere, and for real where there is a GPU."""

import os
import signal

import numpy as np
import pytest
import scipy.sparse
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode

import dist_strme
from benchmarks import operations
from dist_strme.data.shard import Shard
from dist_strme.group import Group
from dist_strme.launch import machine
from dist_strme.launch.ray import serialization
from dist_strme.linear.objective import LinearObjective
from dist_strme.loaders.rows import Layout
from dist_strme.loaders.stored import StoredRows
from dist_strme.networks import NetworkObjective
from dist_strme.networks.losses import make_loss
from dist_strme.training.methods import METHODS
from dist_strme.trust_region.problem import LinearShape
from dist_strme.trust_region.requests import Evaluate, Gradient, Product, Sample, Trial
from dist_strme.trust_region.sums import all_reduce
from tests.launch import problem
from tests.launch.pretend_cuda import CUDA, PretendCuda
from tests.optim.networks import X, Y

pytestmark = pytest.mark.usefixtures("one_thread")

ROWS, FEATURES = 40, 6
SAMPLE = Sample(30, 20)


@pytest.fixture
def one_thread():
    with machine.threads(1):
        yield


@pytest.fixture
def fake_cuda():
    """Tensors that have a device and no values, so that reading one on the host fails too."""
    with FakeTensorMode(allow_non_fake_inputs=True):
        yield


def rows(targets, linear, shuffle=False):
    generator = np.random.default_rng(0)
    features = generator.normal(size=(ROWS, FEATURES))
    shard = Shard(features, targets, 0, ROWS, weights=generator.uniform(0.5, 1.5, ROWS))
    return StoredRows(shard, Layout(CUDA, torch.float64, linear), seed=0, shuffle=shuffle)


def assert_answers_stay_on_the_device(objective, curvatures):
    x = objective.start
    requests = [
        Gradient(SAMPLE),
        Trial(SAMPLE, SAMPLE.start, gradient=True),
        Trial(Sample(5, 20), 50, gradient=True),
        *(Gradient(SAMPLE, **options) for options in curvatures),
        Product(SAMPLE),
        Evaluate(Sample(0, ROWS)),
    ]
    for request in requests:
        sums = request.put_to(objective, x + 1)
        local = sums.tensors()
        all_reduce(sums, Group(device=CUDA))
        assert {value.device for value in (*local, *sums.tensors())} == {CUDA}, request


def test_fake_tensors_catch_a_mix_of_devices(fake_cuda):
    with pytest.raises(RuntimeError, match="device"):
        torch.ones(2, device=CUDA) + torch.ones(2)


LINEAR = {
    "logistic": (1, np.arange(ROWS) % 2),
    "cross-entropy": (3, np.arange(ROWS) % 3),
    "squared": (1, np.linspace(0, 1, ROWS)),
    "poisson": (1, np.arange(ROWS) % 4.0),
}


@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize("loss", LINEAR)
def test_the_linear_kernels_mix_no_devices(fake_cuda, loss, shuffle):
    outputs, targets = LINEAR[loss]
    train = rows(targets, True, shuffle)
    start = torch.zeros((FEATURES + 1) * outputs, dtype=torch.float64, device=CUDA)
    objective = LinearObjective(
        LinearShape(FEATURES, outputs, True, loss, FEATURES), start, train, train, micro_batch=16
    )
    curvatures = [
        {"curvature": "hessian"},
        {"curvature": "gram", "precision": "float32", "statistics": ("squared_residuals", "magnitudes")},
        {"curvature": "moments"},
    ]
    assert_answers_stay_on_the_device(objective, curvatures)


@pytest.mark.parametrize("loss", LINEAR)
def test_a_networks_forward_kernels_mix_no_devices(fake_cuda, loss):
    outputs, targets = LINEAR[loss]
    on = {"device": CUDA, "dtype": torch.float64}
    module = nn.Sequential(nn.Linear(FEATURES, 4, **on), nn.Tanh(), nn.Linear(4, outputs, **on))
    train, classes = rows(targets, False), {"logistic": 2, "cross-entropy": 3}.get(loss)
    # As an object, since a loss by name has its labels' values checked, and fake tensors have none.
    loss = make_loss(loss, classes)
    objective = NetworkObjective(module, loss, train, train, classes=classes, seed=0, micro_batch=16)
    sums = objective.evaluate(objective.start, Evaluate(Sample(0, ROWS)))
    assert {value.device for value in sums.tensors()} == {CUDA}


@pytest.fixture
def pretend_cuda(monkeypatch):
    if torch.cuda.is_available():
        pytest.skip("the same runs are made on the real device")
    monkeypatch.setattr(machine, "gpus_for", lambda ranks, device: int(device == "cuda"))
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 0)
    return PretendCuda()


def test_the_pretended_device_refuses_what_cuda_refuses(pretend_cuda):
    with pretend_cuda:
        there = torch.ones(2).to(CUDA) * torch.tensor(2.0)
        assert there.device == CUDA and there.cpu().numpy().tolist() == [2, 2]
        with pytest.raises(RuntimeError, match="two devices"):
            there[:2] @ torch.ones(2)
        with pytest.raises(RuntimeError, match="two devices"):
            torch.zeros(()).add_(there.sum())
        with pytest.raises(TypeError, match="numpy"):
            there.numpy()


def normalised_network():
    torch.manual_seed(0)
    layers = nn.Conv2d(1, 2, (1, 2)), nn.BatchNorm2d(2), nn.Tanh(), nn.Flatten(), nn.Linear(6, 3)
    return nn.Sequential(nn.Unflatten(1, (1, 3, 2)), *layers)


def cases():
    features, labels = problem.data()
    dense, sparse = (features, labels), (scipy.sparse.csr_array(features * (features > 1)), labels % 2)
    wide = scipy.sparse.random_array((301, 2000), density=0.005, format="csr", rng=0), labels
    dataset = torch.utils.data.TensorDataset(torch.from_numpy(features), torch.from_numpy(labels))
    # STORM differs from STRME in one scalar rule.
    for method in (name for name in METHODS if not name.startswith("storm")):
        if method != "strme-kron":
            yield pytest.param(lambda: "linear", dense, {"method": method}, id=f"{method}-dense")
            yield pytest.param(lambda: "linear", sparse, {"method": method}, id=f"{method}-sparse")
        if method != "strme-newton":
            yield pytest.param(lambda: "mlp", dense, {"method": method, "hidden": 4}, id=f"{method}-network")
    yield pytest.param(lambda: "linear", wide, {}, id="wide")
    yield pytest.param(lambda: "linear", dense, {"loss": "squared", "holdout": 0.2}, id="squared-holdout")
    yield pytest.param(lambda: "mlp", sparse, {"hidden": 4}, id="sparse-network")
    yield pytest.param(normalised_network, dense, {}, id="batch-norm")
    yield pytest.param(problem.Network, dataset, {}, id="dataset")


def stopped_and_resumed(model, data, settings, device, folder):
    """Through a checkpoint, which has to bring every tensor back to the device that it was on."""
    dist_strme.fit(model(), data, max_iterations=3, dtype="float64", device=device, out=folder, **settings)
    own = None if isinstance(model(), str) else model()
    return dist_strme.resume(folder, model=own, data=data, max_iterations=6)


@pytest.fixture
def without_reports(monkeypatch):
    """Drawing one takes longer than these runs."""
    monkeypatch.setattr("dist_strme.report.page", lambda views: "")


@pytest.mark.usefixtures("without_reports")
@pytest.mark.parametrize(("model", "data", "settings"), list(cases()))
def test_whole_runs_mix_no_devices(pretend_cuda, model, data, settings, tmp_path):
    with pretend_cuda:
        result = stopped_and_resumed(model, data, settings, "cuda", tmp_path / "run")
    assert result.device == "cuda" and pretend_cuda.operations > 100
    expected = dist_strme.fit(model(), data, max_iterations=6, dtype="float64", **settings)
    problem.assert_same_run(result, expected, tolerance=1e-7)


@pytest.mark.parametrize(
    ("model", "method", "most", "each_micro_batch"),
    [
        ("linear", "strme-newton", 20, 1),
        ("linear", "strme-lsr1", 14, 0),
        ("mlp", "strme-1st", 8, 0),
        ("mlp", "strme-kron", 2, 0),
    ],
)
def test_the_host_waits_for_the_device_a_few_times_an_iteration(
    pretend_cuda, model, method, most, each_micro_batch
):
    def waits(micro_batch):
        counts = []
        with pretend_cuda:
            dist_strme.fit(
                model,
                problem.data(),
                method=method,
                device="cuda",
                dtype="float64",
                max_iterations=5,
                monitor_every=0,
                micro_batch=micro_batch,
                callbacks=lambda record: counts.append(pretend_cuda.synchronisations),
            )
        # The last iteration also scores the model.
        return np.diff(counts[:-1])

    whole = waits(301)
    assert 0 < whole.max() <= most
    assert (waits(76) - whole).max() <= 3 * each_micro_batch


def test_a_convolutional_network_keeps_its_constants_on_the_device(pretend_cuda):
    """The iterations include tested, untested and renewing ones."""
    counts = []
    with pretend_cuda:
        result = dist_strme.fit(
            "cnn",
            (X.float().view(-1, 1, 8, 8), Y),
            device="cuda",
            max_iterations=22,
            mu_max=0.01,
            t0=0,
            monitor_every=0,
            callbacks=lambda record: counts.append((pretend_cuda.synchronisations, pretend_cuda.uploads)),
        )
    reads, uploads = np.diff(counts[:-1], axis=0).T
    assert reads.tolist() == [1 + (record.ratio is not None) for record in result.history[1:-1]]
    # A sample that wraps around needs its indices.
    assert reads.min() == 1 and uploads.min() == 0 and uploads.max() <= 4


def test_an_iteration_of_a_resnet_launches_few_more_kernels_than_sgd():
    counts = operations.count()
    sgd = counts["SGD"]["operations"]
    assert sgd < counts["untested"]["operations"] < 2.3 * sgd
    assert counts["renewing"]["operations"] < 10 * sgd


def test_a_shard_too_large_for_the_device_streams_from_the_host(pretend_cuda, monkeypatch):
    asked = []
    monkeypatch.setattr("dist_strme.loaders.stored._fits", lambda *sizes: asked.append(sizes))
    with pretend_cuda:
        result = problem.fit(device="cuda", monitor_every=100)
    assert asked and result.device == "cuda"
    problem.assert_same_run(result, problem.in_one_process(), tolerance=1e-9)


def test_a_model_on_the_drivers_gpu_is_not_sent_to_that_gpus_index(pretend_cuda):
    with pretend_cuda:
        model = nn.Linear(2, 2).to(CUDA)
        arrived = serialization.unpack(serialization.pack(model))
        assert model.weight.is_cuda and not arrived.weight.is_cuda and arrived.weight.requires_grad
        assert torch.equal(arrived.weight, model.weight.cpu())


needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@pytest.mark.gpu
@needs_gpu
@pytest.mark.usefixtures("without_reports")
@pytest.mark.parametrize(("model", "data", "settings"), list(cases()))
def test_whole_runs_on_a_real_gpu(model, data, settings, tmp_path):
    result = stopped_and_resumed(model, data, settings, "cuda", tmp_path / "run")
    expected = dist_strme.fit(model(), data, max_iterations=6, dtype="float64", device="cpu", **settings)
    assert result.device == "cuda"
    problem.assert_same_run(result, expected, tolerance=1e-7)


@pytest.mark.gpu
@needs_gpu
def test_nccl_on_every_gpu_outlives_a_killed_worker(tmp_path):
    workers, victims = torch.cuda.device_count(), []

    def inject(record):
        if record.iteration == 5 and not victims:
            victims.append(int((tmp_path / str(workers - 1)).read_text()))
            os.kill(victims[0], signal.SIGKILL)

    machines = {"workers": workers, "device": "cuda", "checkpoint_every": 0}
    result = problem.fit(problem.Network(tmp_path), callbacks=inject, **machines)
    assert (len(victims), result.restarts, result.workers, result.device) == (1, 1, workers, "cuda")
    problem.assert_same_run(result, problem.in_one_process(), tolerance=1e-8)
