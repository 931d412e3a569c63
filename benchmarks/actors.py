"""Runs a function on a group of Ray actors."""

import sys
from collections.abc import Callable
from typing import Any

from dist_strme.group import Group
from dist_strme.launch.contract import Channel, Driver, Program, Resources
from dist_strme.launch.launcher import launch


def on_workers(workers: int, work: Callable[[Group], Any], device: str = "cpu") -> Any:
    """What ``work`` returns on rank 0 of a group of one-thread actors. A ``fit`` in it uses that group."""
    answers = []

    def program(group: Group, channel: Channel) -> None:
        answer = work(group)
        if group.rank == 0:
            channel.send(answer)

    class Collector(Driver):
        def program(self, rank: int, size: int) -> Program:
            return program

        def receive(self, event: Any) -> bool:
            answers.append(event)
            return False

        def stop_request(self) -> None:
            return None

        def warn(self, message: str) -> None:
            print(message, file=sys.stderr)

        def restarting(self, cause: str) -> None:
            raise RuntimeError(cause)

    # Without restarts there are no standby processes, whose imports would fall into some runs and not others.
    launch(Collector(), Resources(workers, device=device, threads=1, max_restarts=0))
    return answers[0]
