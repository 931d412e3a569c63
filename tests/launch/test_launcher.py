"""What needs no Ray: one process, and resources that are refused at once."""

import http.server
import importlib.metadata
import os
import threading

import psutil
import pytest
import torch

from dist_strme.cli import doctor
from dist_strme.errors import InputError, RunError
from dist_strme.launch import machine
from dist_strme.launch.contract import Resources
from dist_strme.launch.launcher import is_driver, launch, world_size
from dist_strme.launch.ray import connection
from tests.launch.scripted import ScriptedDriver, free_port

without_gpu = pytest.mark.skipif(torch.cuda.is_available(), reason="this machine has a GPU")


def report_place(group, channel, attempt):
    channel.send((os.getpid(), group.rank, group.size, group.joined, torch.get_num_threads()))
    channel.wait()
    channel.send(channel.stop_request())


def test_one_process_runs_the_program_here_and_restores_the_threads():
    threads = torch.get_num_threads()
    driver = ScriptedDriver(report_place, lambda event: setattr(driver, "stop", "callback"))
    launch(driver, Resources(threads=threads + 1))
    assert driver.events == [(os.getpid(), 0, 1, False, threads + 1), "callback"]
    assert torch.get_num_threads() == threads


def refused(message, **resources):
    driver, children = ScriptedDriver(report_place), psutil.Process().children()
    with pytest.raises(InputError, match=message):
        launch(driver, Resources(**resources))
    assert driver.events == [] and psutil.Process().children() == children


@without_gpu
@pytest.mark.parametrize("workers", [None, 2])
def test_cuda_without_a_gpu(workers):
    refused("device cuda needs . GPUs?, but this machine has none", workers=workers, device="cuda")


@pytest.fixture
def unusable_gpu(tmp_path, monkeypatch):
    """A driver that lists a GPU, beside a torch that finds none."""
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 'GPU 0: NVIDIA A10G (UUID: GPU-0)'\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)


def warnings_of(**resources):
    launch(driver := ScriptedDriver(report_place), Resources(**resources))
    return driver.warnings


@without_gpu
@pytest.mark.parametrize(("cuda", "cause"), [(None, "built without CUDA"), ("13.0", "driver for CUDA 13.0")])
def test_an_unusable_gpu_is_named_unless_the_cpu_was_chosen(unusable_gpu, monkeypatch, cuda, cause):
    monkeypatch.setattr(torch.version, "cuda", cuda)
    [warning] = warnings_of()
    assert warning.startswith("Training on the CPU") and cause in warning
    refused(cause, device="cuda")
    assert warnings_of(device="cpu") == []
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert warnings_of() == []


@without_gpu
@pytest.mark.parametrize(("vendor", "warned"), [("0x10de", True), ("0x8086", False)])
def test_a_card_without_a_driver_is_named(tmp_path, monkeypatch, vendor, warned):
    (card := tmp_path / "0000:00:1e.0").mkdir()
    (card / "vendor").write_text(f"{vendor}\n")
    (card / "class").write_text("0x030200\n")
    monkeypatch.setattr(machine, "PCI_DEVICES", tmp_path)
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setenv("PATH", str(tmp_path))
    assert ["--gpus all" in warning for warning in warnings_of()] == [True] * warned


@without_gpu
def test_the_doctor_counts_an_unusable_gpu_as_a_problem(unusable_gpu, monkeypatch):
    monkeypatch.setattr(doctor, "world_size", lambda resources: 1)
    findings = doctor.doctor()
    [problem] = findings["problems"]
    assert not findings["ok"] and "has a GPU that torch cannot use" in problem


@pytest.mark.parametrize(
    "own", [{}, {"TORCH_NCCL_ASYNC_ERROR_HANDLING": "3"}, {"TORCH_NCCL_BLOCKING_WAIT": "1"}]
)
def test_the_users_nccl_variables_stay(monkeypatch, own):
    seen = {}

    def record(*arguments, **options):
        seen.update({name: value for name, value in os.environ.items() if name.startswith("TORCH_NCCL")})

    monkeypatch.setattr(torch.cuda, "set_device", lambda device: None)
    monkeypatch.setattr(torch.distributed, "init_process_group", record)
    with machine.environment(own | {"NCCL_SOCKET_IFNAME": "ib0"}):
        machine.join_group(None, 0, 1, torch.device("cuda:0"), 1)
        assert "NCCL_SOCKET_IFNAME" not in connection.loopback_settings()
    assert seen == (own or {"TORCH_NCCL_ASYNC_ERROR_HANDLING": "1"})


def test_min_workers_needs_ray_and_enough_workers():
    refused("min_workers is for Ray", min_workers=1)
    refused(r"min_workers \(3\) must not exceed workers \(2\)", min_workers=3, workers=2)


def test_an_untested_ray_that_would_leave_loopback_is_named_and_never_started(tmp_path, monkeypatch):
    importlib.import_module("ray")
    (tmp_path / "ray.py").write_text(
        "import pathlib, types\n"
        "util = types.SimpleNamespace(get_node_ip_address=lambda: '192.0.2.1')\n"
        "init = lambda **options: pathlib.Path(__file__).with_name('started').touch()\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(importlib.metadata, "version", lambda name: "2.99.0")
    driver = ScriptedDriver(report_place)
    with pytest.raises(RunError, match=r"(?s)would listen on 192.0.2.1.*Ray 2.99.0 is untested"):
        launch(driver, Resources(workers=1, device="cpu"))
    assert "pip install 'ray==" in driver.warnings[0] and not (tmp_path / "started").exists()


def test_a_ray_without_the_private_names_is_refused(monkeypatch):
    monkeypatch.delattr("ray._private.ray_constants.env_bool")
    refused("This Ray cannot be kept on loopback", workers=1, device="cpu")


def test_more_workers_than_the_machine_can_hold():
    refused("workers is 100000, but this machine has", workers=100_000, device="cpu")


def test_an_address_where_nothing_listens():
    address = f"127.0.0.1:{free_port()}"
    refused(f"No Ray cluster answers at {address}: Connection refused", address=address)


def test_a_ray_job_joins_the_cluster_that_its_environment_names(monkeypatch):
    address = f"127.0.0.1:{free_port()}"
    monkeypatch.setenv("RAY_JOB_CONFIG_JSON_ENV_VAR", "{}")
    monkeypatch.setenv("RAY_ADDRESS", address)
    refused(f"No Ray cluster answers at {address}", workers=2)


def test_the_address_of_a_web_server():
    with http.server.HTTPServer(("127.0.0.1", 0), http.server.BaseHTTPRequestHandler) as server:
        answering = threading.Thread(target=server.handle_request)
        answering.start()
        refused("No Ray cluster answers", address=f"127.0.0.1:{server.server_port}")
        answering.join()


@pytest.mark.parametrize("address", ["127.0.0.1", "127.0.0.1:port", "http://127.0.0.1:8265"])
def test_a_malformed_address(address):
    refused("address must be .*HOST:PORT", address=address)


def test_torchrun_is_told_from_the_environment(monkeypatch):
    assert is_driver(Resources()) and world_size(Resources()) is None
    for name, value in {
        "RANK": "1",
        "WORLD_SIZE": "4",
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": "1",
    }.items():
        monkeypatch.setenv(name, value)
    assert not is_driver(Resources()) and world_size(Resources()) == 4
    assert world_size(Resources(workers=2)) is None
    refused("torchrun has started the workers already", workers=2)
