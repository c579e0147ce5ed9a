"""Builds what the chosen scenarios need, and then runs them. See docs/internals/testing.md."""

import argparse
import shutil
import sys
import time
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from rig import builds
from rig.boards import ROUTERS
from rig.host import CACHE, Fault
from scenarios import lanes, routers, systemd, tunnels, wifi

START = time.monotonic()
# The longest come first, so that the last ones end together.
SCENARIOS: dict[str, Callable[[Path], None]] = {
    "802.11s": partial(wifi.line, "mp"),
    "ad-hoc": partial(wifi.line, "ibss"),
    "package": systemd.package,
    "lanes": lanes.on_each_medium,
    **{board.cpu: partial(routers.beside_x86, board) for board in ROUTERS},
    "upgrade": systemd.upgrade,
    "networkd": systemd.networkd,
    "netem": tunnels.over_a_long_way,
    "wireguard": tunnels.over_wireguard,
}


def say(text: str) -> None:
    print(f"[{time.monotonic() - START:4.0f} s] {text}", flush=True)


def build(names: list[str]) -> None:
    """No machine runs meanwhile, since a compiler would take its CPU away."""
    boards = [board for board in ROUTERS if board.cpu in names]

    def in_rust() -> None:
        builds.package()
        if {"package", "upgrade", "networkd"} & set(names):
            builds.first_package()
        for board in boards:
            builds.program("cable", board.cpu)
            builds.router_binary(board.cpu)

    def the_rest() -> None:
        builds.debian_disk()
        for board in boards:
            board.kernel()

    with ThreadPoolExecutor() as pool:
        for job in [pool.submit(in_rust), pool.submit(the_rest)]:
            job.result()


def passes(name: str) -> bool:
    logs, start = CACHE / "logs" / name, time.monotonic()
    shutil.rmtree(logs, ignore_errors=True)
    logs.mkdir(parents=True)
    try:
        SCENARIOS[name](logs)
    except Exception:
        say(f"{name}: FAILED; its commands and consoles are in {logs}\n{traceback.format_exc()}")
        return False
    say(f"{name}: ok in {time.monotonic() - start:.0f} s")
    return True


def main() -> int:
    parser = argparse.ArgumentParser(prog=".ci/machines", description="Tries ntkd in virtual machines.")
    parser.add_argument("scenario", nargs="*", help=f"any of {', '.join(SCENARIOS)}; the default is all")
    parser.add_argument("--jobs", type=int, default=2, help="how many scenarios run at once (default: 2)")
    arguments = parser.parse_args()
    names = list(dict.fromkeys(arguments.scenario or SCENARIOS))
    if unknown := [name for name in names if name not in SCENARIOS]:
        parser.error(f"there is no scenario {unknown[0]}: choose from {', '.join(SCENARIOS)}")
    try:
        build(names)
    except Fault as fault:
        say(f"cannot build the machines: {fault}")
        return 1
    say("built")
    with ThreadPoolExecutor(max(arguments.jobs, 1)) as pool:
        failed = [name for name, passed in zip(names, pool.map(passes, names)) if not passed]
    say(f"Failed: {', '.join(failed)}." if failed else f"All {len(names)} scenarios passed.")
    return 1 if failed else 0


sys.exit(main())
