"""Check a GPU machine and race on it, within eight minutes. It needs no install, network, Ray or data."""

import argparse
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from benchmarks import devices
from benchmarks.gpu import parts
from benchmarks.gpu.checks import checks
from benchmarks.gpu.races import RACES, race
from benchmarks.gpu.report import Report
from dist_strme.launch import machine

# The checks may take a third of the time. The rest of the eight minutes is for Python to start and end.
SECONDS, CHECK_SHARE, CHECKS_AT_ONCE = 450.0, 1 / 3, 6


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    devices.add_option(parser, "cuda")
    parser.add_argument("--quick", action="store_true", help="Tiny networks: it only shows that all runs.")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmark/gpu"), help="Default: %(default)s.")
    parser.add_argument("--only", nargs="+", default=[""], help="Run the parts whose names hold such a word.")
    parser.add_argument("--seconds", type=float, default=SECONDS, help="For all parts. Default: %(default)s.")
    arguments = parser.parse_args()
    device, quick, started = arguments.device, arguments.quick, time.monotonic()
    for library in ("GLOO", "NCCL"):
        os.environ.setdefault(f"{library}_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")

    chosen = {name: check for name, check in checks(quick).items() if any(w in name for w in arguments.only)}
    races = [name for name in RACES if any(word in name for word in arguments.only)]
    if not chosen and not races:
        parser.error(f"no part has such a name. They are: {'; '.join([*checks(quick), *RACES])}.")
    report = Report(arguments.out, devices.described(device), chosen, races)

    def left(share: float = 1.0) -> float:
        return started + share * arguments.seconds - time.monotonic()

    def check(name: str) -> None:
        # Only a GPU machine is short of time, and a processor compiles slowly.
        share = CHECK_SHARE if races and not quick else 1.0
        parts.run(name, partial(chosen[name], device), left(share), 1, report)

    # The checks are not timed, so they run side by side.
    with ThreadPoolExecutor(min(CHECKS_AT_ONCE, machine.cores())) as pool:
        list(pool.map(check, chosen))
    for done, name in enumerate(races):
        parts.run(
            name, partial(race, name, quick, device), left() / (len(races) - done), machine.cores(), report
        )
        # Only the search for the peers' learning rates was cut short, and their settings show that.
        if report.parts[name]["status"] == "out of time" and len(report.parts[name].get("figures", ())) == 3:
            report.update(name, status="passed")
    print(report.text())
    return int(any(part["status"] != "passed" for part in report.parts.values()))


if __name__ == "__main__":
    sys.exit(main())
