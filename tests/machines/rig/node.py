"""A network namespace in a machine, and the daemon in it."""

import itertools
import json
import re
import time
from collections.abc import Callable, Sequence
from typing import Any

from .host import Fault
from .machine import Machine

_numbers = itertools.count(1)


def expect(holds: object, fault: str) -> None:
    if not holds:
        raise Fault(fault)


def until(what: str, holds: Callable[[], object], seconds: int = 90) -> None:
    deadline = time.monotonic() + seconds
    while not holds():
        expect(time.monotonic() < deadline, f"waited {seconds} s in vain until {what}")
        time.sleep(0.5)


class Host:
    """A namespace of its own, or with `is_first` the one that the machine starts with."""

    def __init__(self, machine: Machine, is_first: bool = False) -> None:
        self.machine = machine
        # `ip netns` would be shorter, but busybox lacks it.
        self.pid = "1" if is_first else machine.sh("unshare -n sleep 9999 >/dev/null 2>&1 & echo $!")
        self._enter = "" if is_first else f"nsenter -t {self.pid} -n"
        if not is_first:
            machine.sh(f"until grep -q sleep /proc/{self.pid}/comm; do sleep 0.1; done")
        self.sh("ip link set lo up")

    def sh(self, command: str) -> str:
        return self.machine.sh(f"{self._enter} {command}")

    def attempt(self, command: str) -> tuple[bool, str]:
        return self.machine.attempt(f"{self._enter} {command}")

    def take(self, device: str) -> None:
        """Moves a device here from the first namespace."""
        self.machine.sh(f"ip link set {device} netns {self.pid}")
        self.sh(f"ip link set {device} up")

    def cable(self, other: "Host", name: str) -> None:
        """A veth that has this name at both ends."""
        self.machine.sh("ip link add type veth")
        for host, end in [(self, "veth0"), (other, "veth1")]:
            self.machine.sh(f"ip link set {end} netns {host.pid}")
            host.sh(f"ip link set {end} name {name}")
            host.sh(f"ip link set {name} up")

    def answers(self, address: str, count: int = 1, options: str = "") -> int:
        """How many of so many pings are answered."""
        report = self.attempt(f"ping -q -c {count} -i 0.1 -W 3 {options} {address}")[1]
        received = re.search(r"(\d+) (packets )?received", report)
        return int(received[1]) if received else 0

    def pings(self, address: str, options: str = "") -> None:
        until(f"{address} answers", lambda: self.answers(address, options=options))


class Node(Host):
    """A host with a daemon. In the first namespace that is the one that systemd runs."""

    def __init__(self, machine: Machine, is_first: bool = False) -> None:
        super().__init__(machine, is_first)
        self._number = next(_numbers)
        self.folder = f"/tmp/node{self._number}"
        self._socket = "" if is_first else f"--socket {self.folder}/socket"
        self.daemon = ""

    def seat(self, levels: str, address: list[int]) -> None:
        """Has the daemon start at this address. Of two nodes, the one that was made first is the elder."""
        state = {"version": 1, "id": f"{self._number:016x}", "levels": levels, "address": address}
        self.machine.write(f"{self.folder}/state.json", json.dumps(state | {"eldership": self._number}))

    def start(self, settings: str) -> None:
        self.machine.write(f"{self.folder}/settings", settings)
        files = f"--config {self.folder}/settings --state-dir {self.folder} {self._socket}"
        self.daemon = self.sh(f"ntkd run {files} >{self.folder}/log 2>&1 & echo $!")
        until("the daemon answers", self.status)

    def stop(self) -> None:
        """It has to exit well, and leave no route, rule or address."""
        self.machine.sh(f"kill {self.daemon}; wait {self.daemon} && cat {self.folder}/log")
        self.expect_clean()

    def expect_clean(self) -> None:
        listings = "ip route show table all; ip -6 route show table all; ip rule; ip -6 rule; ip address"
        ours = re.compile(r"proto 110|ntk|lookup 2[78]\d{3}|fd6e:|(^| )10\.")
        left = list(filter(ours.search, self.sh(f"sh -c '{listings}'").splitlines()))
        expect(not left, f"the daemon left {left}")

    def ask(self, command: str) -> Any:
        """The command's JSON, or None if it printed none."""
        text = self.machine.attempt(f"ntkd {command} --json {self._socket} 2>/dev/null")[1]
        return json.loads(text) if text.strip() else None

    def order(self, command: str) -> bool:
        return self.machine.attempt(f"ntkd {command} {self._socket}")[0]

    def status(self) -> dict[str, Any]:
        return self.ask("status") or {}

    def neighbours(self) -> list[dict[str, Any]]:
        return [neighbour for neighbour in self.ask("neighbours") or [] if neighbour["up"]]

    def until_well(self) -> None:
        until("the daemon is well", lambda: self.status().get("well"))

    def until_problem(self, words: str) -> str:
        found: list[str] = []

        def is_named() -> bool:
            found.extend(problem for problem in self.status().get("problems", []) if words in problem)
            return bool(found)

        until(f"`status` says '{words}'", is_named)
        return found[0]

    def reaches(self, other: "Node") -> None:
        """In both families. An address may still change while the mesh forms."""
        for family in ("ipv4", "ipv6"):
            until(f"{family} is delivered", lambda: (ip := other.status().get(family)) and self.answers(ip))


def until_formed(nodes: Sequence[Node]) -> None:
    """They are one network and well, and the first reaches the last."""
    for node in nodes:
        until("all are one network", lambda: node.status().get("network_nodes") == len(nodes))
    nodes[0].reaches(nodes[-1])
    for node in nodes:
        node.until_well()
