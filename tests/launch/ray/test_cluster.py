"""A Ray cluster of several nodes on loopback, with GPUs that exist only in Ray's books."""

import itertools
import os
import signal

import psutil
import pytest
import torch

from dist_strme.errors import InputError
from dist_strme.launch import machine
from dist_strme.launch.contract import Resources
from dist_strme.launch.launcher import launch
from dist_strme.launch.ray import connection, internals
from dist_strme.launch.signals import handlers_kept
from tests.launch import problem
from tests.launch.scripted import ScriptedDriver, assert_all_end, wait_until
from tests.ray_fixtures import loopback_cluster


@pytest.fixture(scope="module")
def cluster():
    """A head with no CPUs, a node with the GPUs 4, 5 and 7, and a node with GPU 2."""
    with loopback_cluster() as cluster:
        for gpus in ("4,5,7", "2"):
            count = len(gpus.split(","))
            with machine.environment({"CUDA_VISIBLE_DEVICES": gpus}):
                cluster.add_node(num_cpus=min(count, 2), num_gpus=count)
        yield cluster


@pytest.fixture
def impatient(cluster, monkeypatch):
    monkeypatch.setattr("dist_strme.launch.ray.placement.FIRST_WAIT_SECONDS", 0.5)
    monkeypatch.setattr("dist_strme.launch.ray.placement.GRANT_SECONDS", 0.5)


def send_size(group, channel, attempt):
    if group.rank == 0:
        channel.send(group.size)


def test_a_request_that_the_cluster_cannot_meet_says_what_it_waited_for(cluster, impatient):
    with connection.connected(Resources(address=cluster.address)):
        for resources, shortage in [
            ({"workers": 4, "device": "cpu"}, "4 workers with 1 CPU each, but the cluster has room for 3"),
            ({"workers": 2, "threads": 2, "device": "cpu"}, "2 CPUs each, but the cluster has room for 1"),
            ({"min_workers": 5, "device": "cuda"}, "5 workers with 1 CPU and a GPU each, but"),
        ]:
            driver = ScriptedDriver(None)
            with pytest.raises(InputError, match=f"{shortage}.*Add nodes"):
                launch(driver, Resources(address=cluster.address, **resources))
            [warning] = driver.warnings
            assert warning.startswith("Waiting") and shortage in warning


def test_the_wait_lasts_while_an_autoscaler_starts_a_node(cluster, impatient, monkeypatch):
    reports, nodes = itertools.count(), []

    def starting_nodes():
        if next(reports) == 8:
            nodes.append(cluster.add_node(num_cpus=3))
        return 1

    monkeypatch.setattr(internals, "starting_nodes", starting_nodes)
    driver = ScriptedDriver(send_size)
    launch(driver, Resources(workers=1, threads=3, address=cluster.address, device="cpu"))
    cluster.remove_node(nodes[0])
    assert driver.events == [1] and driver.warnings[0].endswith("The autoscaler is starting 1 node.")


def test_a_run_starts_with_fewer_workers_and_takes_more_at_a_checkpoint(cluster, impatient):
    import ray

    seen = []
    with connection.connected(Resources(address=cluster.address)):
        other_job = ray.util.placement_group([{"CPU": 1}] * 2)
        assert other_job.wait(60)

        def make_room(record):
            seen.append(record.iteration)
            if record.iteration == 5:
                ray.util.remove_placement_group(other_job)
                wait_until(
                    lambda: ray.available_resources().get("CPU") == 1, "the run has been granted a CPU"
                )

        with pytest.warns(UserWarning) as warned:
            result = problem.fit(
                workers=2, min_workers=1, callbacks=make_room, checkpoint_every=0, max_restarts=0
            )
    assert [str(warning.message)[:28] for warning in warned] == [
        "Going on with 1 of 2 workers",
        "More workers have room, and ",
    ]
    assert (result.workers, result.restarts, seen) == (2, 0, list(range(1, problem.ITERATIONS + 1)))
    problem.assert_same_run(result, problem.in_one_process(), tolerance=1e-9)


def test_a_ray_job_uses_its_own_cluster(cluster, impatient, monkeypatch):
    monkeypatch.setenv("RAY_JOB_CONFIG_JSON_ENV_VAR", '{"runtime_env": {}, "metadata": {}}')
    monkeypatch.setenv("RAY_ADDRESS", cluster.address)
    with pytest.raises(InputError, match="the cluster has room for 3"):
        launch(ScriptedDriver(None), Resources(workers=4, device="cpu"))


def test_an_address_alone_takes_every_gpu_or_one_worker_a_node(cluster):
    from dist_strme.launch.ray.placement import Plan

    with connection.connected(Resources(address=cluster.address)):
        plans = [Plan.of(Resources(device=device), private=False) for device in ("auto", "cpu")]
        assert [(plan.room(), plan.gpus, plan.spread) for plan in plans] == [(3, 1, False), (2, 0, True)]
        assert internals.starting_nodes() == 0


@pytest.mark.skipif(torch.cuda.is_available(), reason="the logical GPUs would be taken for real ones")
def test_ranks_see_their_nodes_gpus_and_index_them_by_position(cluster):
    def work(group, channel, attempt):
        import ray

        [own] = ray.get_gpu_ids()
        visible = os.environ["CUDA_VISIBLE_DEVICES"].split(",")
        place = ray.get_runtime_context().get_node_id(), str(own), visible, int(os.environ["LOCAL_RANK"])
        places = group.gather((*place, group.device.type))
        if group.rank == 0:
            channel.send(places)

    import ray

    driver = ScriptedDriver(work)
    with handlers_kept(), ray.init(address=cluster.address):
        launch(driver, Resources(workers=3))
        assert ray.is_initialized(), "The caller's own connection stays open"
    [places] = driver.events
    assert len(places) == 3
    for node, own, visible, index, device in places:
        peers = [rank for rank, place in enumerate(places) if place[0] == node]
        assert peers == list(range(peers[0], peers[0] + len(peers)))
        assert visible == sorted(visible) == [places[rank][1] for rank in peers]
        assert set(visible) <= {"4", "5", "7"} or visible == ["2"]
        assert visible[index] == own
        # No CUDA is behind these GPUs, so auto falls back.
        assert device == "cpu"
    [warning] = driver.warnings
    assert warning.startswith("Training on the CPU, since Ray lists a GPU on 127.0.0.1 that torch cannot use")


@pytest.mark.skipif(torch.cuda.is_available(), reason="the logical GPUs would be taken for real ones")
def test_cuda_on_a_gpu_that_torch_cannot_use(cluster):
    with pytest.raises(InputError, match=r"Worker 0 .* has no GPU: Ray lists a GPU .* torch cannot use"):
        launch(ScriptedDriver(None), Resources(workers=1, address=cluster.address, device="cuda"))


def test_a_run_outlives_a_frozen_worker_and_the_loss_of_a_node(cluster, tmp_path, capfd):
    """It takes a node from the cluster, so it comes last."""
    victims, sizes = [], set()

    def inject(record):
        pids = [int(path.read_text()) for path in sorted(tmp_path.glob("?"))]
        if record.iteration == 6 and not victims:
            sizes.add(len(set(pids)))
            # The larger node goes, with two of the three workers.
            node = max(cluster.worker_nodes, key=lambda node: node.get_resource_and_label_spec().num_cpus)
            raylet = psutil.Process(node.all_processes["raylet"][0].process.pid)
            victims.extend(child for child in raylet.children(recursive=True) if child.pid in pids)
            for victim in victims:
                victim.kill()
            cluster.remove_node(node, allow_graceful=False)
        elif record.iteration == 15 and len(victims) == 2:
            victims.append(psutil.Process(pids[0]))
            victims[-1].send_signal(signal.SIGSTOP)

    machines = {"workers": 3, "address": cluster.address, "timeout": 3}
    with pytest.warns(UserWarning) as warned:
        result = problem.fit(
            problem.Network(tmp_path), out=tmp_path / "run", callbacks=inject, checkpoint_every=0, **machines
        )

    assert (sizes, len(victims), result.restarts, result.workers) == ({3}, 3, 2, 1)
    assert "died" in str(warned[0].message) and "did not answer" in str(warned[1].message)
    assert problem.iterations_on_disk(tmp_path / "run") == list(range(1, problem.ITERATIONS + 1))
    problem.assert_same_run(result, problem.in_one_process(), tolerance=1e-9)
    assert_all_end(victims)
    assert capfd.readouterr().out == ""
