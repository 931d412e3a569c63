"""What needs no Ray: one process, and resources that are refused at once."""

import http.server
import os
import threading

import psutil
import pytest
import torch

from dist_strme.errors import InputError
from dist_strme.launch.contract import Resources
from dist_strme.launch.launcher import is_driver, launch, world_size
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
