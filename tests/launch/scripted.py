"""A driver for tests of the launcher alone, and ways to watch real processes."""

import os
import socket
import time
from contextlib import suppress

import psutil

from dist_strme.launch.contract import Driver

# Only ever reached by a failing test, so it is sized for a loaded machine.
PATIENCE = 180


class ScriptedDriver(Driver):
    """Runs ``work(group, channel, attempt)`` on every rank, and keeps what it is told."""

    def __init__(self, work, on_event=None):
        self.work, self.on_event = work, on_event
        self.events, self.causes, self.warnings, self.stop = [], [], [], None

    def program(self, rank, size):
        work, attempt = self.work, len(self.causes)
        return lambda group, channel: work(group, channel, attempt)

    def receive(self, event):
        self.events.append(event)
        if self.on_event:
            self.on_event(event)

    def stop_request(self):
        return self.stop

    def restarting(self, cause):
        self.causes.append(cause)

    def warn(self, message):
        self.warnings.append(message)


def wait_until(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"Gave up waiting until {what}"
        time.sleep(0.02)
    return value


def is_alive(process):
    try:
        process = psutil.Process(process) if isinstance(process, int) else process
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def assert_all_end(processes):
    assert processes
    wait_until(lambda: not any(map(is_alive, processes)), f"these processes end: {processes}")


def session_members(leader):
    """The live processes of the session that ``leader`` started, orphans included."""
    members = []
    for pid in psutil.pids():
        with suppress(ProcessLookupError):
            if os.getsid(pid) == leader and is_alive(pid):
                members.append(pid)
    return members


def free_port():
    """A loopback port on which nothing listens."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]
