"""Runs a part in a process of its own, since a CUDA error or a hang would spoil every later part."""

import multiprocessing
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

import psutil
import torch

from benchmarks.gpu.report import Report

# The server imports torch once, and never touches a GPU, so that it can fork.
_PROCESSES = multiprocessing.get_context("forkserver")
_PROCESSES.set_forkserver_preload(["benchmarks.gpu.checks", "benchmarks.gpu.races", "torch._dynamo"])


def run(name: str, work: Callable[[], Any], seconds: float, threads: int, report: Report) -> None:
    """``work`` returns a dict of figures, or yields newer and newer ones. It is killed after ``seconds``."""
    if seconds <= 0:
        return
    started, (answers, sender) = time.monotonic(), _PROCESSES.Pipe(duplex=False)
    process = _PROCESSES.Process(target=_serve, args=(work, threads, sender))
    report.update(name, status="running")
    process.start()
    sender.close()
    try:
        while report.parts[name]["status"] == "running":
            in_time = answers.poll(max(started + seconds - time.monotonic(), 0))
            report.update(name, **(answers.recv() if in_time else {"status": "out of time"}))
    except EOFError:
        process.join()
        report.update(name, status="failed", error=f"Its process ended with the status {process.exitcode}.")
    finally:
        with suppress(psutil.NoSuchProcess):
            for each in [*(root := psutil.Process(process.pid)).children(recursive=True), root]:
                with suppress(psutil.NoSuchProcess):
                    each.kill()
        process.join()
    report.update(name, seconds=time.monotonic() - started)
    print(f"{name}: {report.parts[name]['status']}, {time.monotonic() - started:.0f} s", file=sys.stderr)


def _serve(work: Callable[[], Any], threads: int, sender: Connection) -> None:
    # A loader's workers should start as they do in a user's script.
    multiprocessing.set_start_method(None, force=True)
    torch.set_num_threads(threads)
    torch.manual_seed(0)
    try:
        answer = work()
        for figures in [answer] if isinstance(answer, dict) else answer:
            sender.send({"figures": figures})
    except Exception:
        sender.send({"status": "failed", "error": traceback.format_exc()})
    else:
        sender.send({"status": "passed"})
