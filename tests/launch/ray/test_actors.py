"""The launcher's promises, on real actors with small programs."""

import os
import signal
import sys
import time
import warnings

import numpy as np
import pytest
import torch

from dist_strme.errors import InputError, RunError
from dist_strme.launch.contract import Resources
from dist_strme.launch.launcher import launch
from dist_strme.launch.ray.head_process import OBJECT_STORE_BYTES
from tests.launch.scripted import ScriptedDriver, assert_all_end

pytestmark = pytest.mark.usefixtures("local_ray")

TIMEOUT = 1.5


def send_pids(group, channel):
    pids = group.gather(os.getpid())
    if group.rank == 0:
        channel.send(pids)
        channel.wait()
    group.gather(None)


def test_an_exception_ends_the_run_with_that_workers_error_and_is_not_retried():
    def work(group, channel, attempt):
        send_pids(group, channel)
        if group.rank == 1:
            raise ZeroDivisionError("the user's own mistake")
        group.all_reduce(torch.ones(1))

    driver = ScriptedDriver(work)
    with pytest.raises(RunError, match="Worker 1 raised ZeroDivisionError: the user's own mistake") as caught:
        launch(driver, Resources(workers=2))
    assert "in work\n" in str(caught.value.__cause__)
    assert driver.causes == []
    assert_all_end(driver.events[0])


def test_an_error_in_the_driver_ends_the_actors():
    def full_disk(event):
        raise OSError(28, "No space left on device")

    driver = ScriptedDriver(lambda group, channel, attempt: send_pids(group, channel), full_disk)
    with pytest.raises(OSError, match="No space"):
        launch(driver, Resources(workers=1))
    assert_all_end(driver.events[0])


def test_a_blocked_program_is_a_hang_and_restarts_are_bounded():
    def work(group, channel, attempt):
        send_pids(group, channel)
        if attempt == 0:
            time.sleep(3600)
        os.kill(os.getpid(), signal.SIGKILL)

    driver = ScriptedDriver(work)
    with pytest.raises(RunError, match=r"Worker 0 \(pid \d+ on 127.0.0.1\) died.*max_restarts"):
        launch(driver, Resources(workers=1, timeout=TIMEOUT, max_restarts=1))
    assert driver.causes == [f"The workers hung: none did any work for {TIMEOUT} s"]
    assert len(driver.events) == 2
    assert_all_end(driver.events[0] + driver.events[1])


def test_long_work_and_a_slow_driver_are_not_hangs():
    def work(group, channel, attempt):
        if group.rank == 0:
            channel.send("slow")
            channel.wait()
        group.gather(None)
        if group.rank == 1:
            started = time.monotonic()
            sum(range(3_000_000))
            # One call that never lets go of Python's lock, so that the actor cannot answer.
            sum(range(int(3_000_000 * 2.5 * TIMEOUT / (time.monotonic() - started))))
            until = time.monotonic() + 1.5 * TIMEOUT
            while time.monotonic() < until:
                pass
        group.gather(None)
        if group.rank == 0:
            channel.send("done")

    driver = ScriptedDriver(work, lambda event: time.sleep(1.5 * TIMEOUT * (event == "slow")))
    launch(driver, Resources(workers=2, timeout=TIMEOUT))
    assert (driver.events, driver.causes) == (["slow", "done"], [])


def test_data_larger_than_the_object_store_travels_both_ways(tmp_path, monkeypatch):
    data = np.arange(OBJECT_STORE_BYTES // 8 + 1000)
    data.flags.writeable = False

    def work(group, channel, attempt):
        data[0] = -1
        channel.send((os.getcwd(), os.environ["HOME"], torch.get_num_threads(), data))

    monkeypatch.chdir(tmp_path)
    driver = ScriptedDriver(work)
    launch(driver, Resources(workers=1, threads=3))
    [(*surroundings, returned)] = driver.events
    assert surroundings == [str(tmp_path), os.path.expanduser("~"), 3]
    assert returned[0] == -1 and np.array_equal(returned[1:], data[1:])


def test_a_request_to_stop_abandons_the_start():
    class Impatient(ScriptedDriver):
        def stop_request(self):
            self.events.append("asked")
            return "SIGINT" if len(self.events) > 4 else None

    driver = Impatient(lambda group, channel, attempt: channel.send("ran"))
    with pytest.raises(KeyboardInterrupt):
        launch(driver, Resources(workers=1))
    assert driver.events == ["asked"] * 5


def test_another_address_than_that_of_the_open_connection_is_refused():
    with pytest.raises(InputError, match=r"this process is connected to the Ray at 127.0.0.1"):
        launch(ScriptedDriver(None), Resources(address="127.0.0.1:1"))


def test_prints_and_warnings_reach_the_user_once(capsys):
    class Own(UserWarning):
        pass

    def work(group, channel, attempt):
        for _ in range(2):
            print("on every", "rank")
            warnings.warn("mind this", Own, stacklevel=1)
        print(f"rank {group.rank};", end="", file=sys.stderr)

    with pytest.warns(UserWarning) as warned:
        launch(ScriptedDriver(work), Resources(workers=2))
    out, err = capsys.readouterr()
    assert (out, sorted(err.split(";"))) == ("on every rank\n" * 2, ["", "rank 0", "rank 1"])
    assert [str(each.message) for each in warned] == ["mind this"]
