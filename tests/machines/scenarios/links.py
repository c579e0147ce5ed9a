"""Lays out nodes on emulated radios and on WireGuard, in a Debian machine."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rig import builds, manual
from rig.boards import PC
from rig.machine import Machine, System, boot
from rig.node import Node, until

_ports = itertools.count(51820)


@contextmanager
def debian(logs: Path, cpus: int = 1) -> Iterator[Machine]:
    with boot(logs, PC, System.DEBIAN, {"ntkd": builds.binary(), "medium": builds.program("medium")}, cpus) as machine:
        machine.sh("mount -t debugfs debug /sys/kernel/debug && ip link set lo up")
        yield machine


class Radio(Node):
    """Its interface is wlan0. `mode` is as iw spells it: mp for 802.11s, and ibss for ad-hoc."""

    def __init__(self, machine: Machine, number: int, mode: str, channels: int) -> None:
        super().__init__(machine)
        self._mode = mode
        phy = machine.sh(f"cat /sys/class/net/wlan{number}/phy80211/name")
        # Two radios hear each other if these masks share a bit.
        machine.sh(f"echo {channels} >/sys/kernel/debug/ieee80211/{phy}/hwsim/group; iw phy {phy} set netns {self.pid}")
        self.sh(f"ip link set wlan{number} name wlan0")
        self.sh(f"iw dev wlan0 set type {mode}")
        self.sh("ip link set wlan0 up")
        self.join()

    def join(self) -> None:
        self.sh(manual.recipe("links.md", "mesh join" if self._mode == "mp" else "ibss join").splitlines()[-1])

    def leave(self) -> None:
        self.sh(f"iw dev wlan0 {'mesh' if self._mode == 'mp' else 'ibss'} leave")

    def stations(self) -> int:
        return self.sh("iw dev wlan0 station dump").count("Station ")


def radios(machine: Machine, mode: str, links: list[tuple[int, int]]) -> list[Radio]:
    """Radios that hear each other only along `links`."""
    count = 1 + max(number for link in links for number in link)
    machine.sh(f"modprobe mac80211_hwsim radios={count}")
    masks = [sum(1 << bit for bit, link in enumerate(links) if number in link) for number in range(count)]
    nodes = [Radio(machine, number, mode, mask) for number, mask in enumerate(masks)]
    for node, mask in zip(nodes, masks):
        until("the radio has found its neighbours", lambda: node.stations() == mask.bit_count())
    return nodes


def wireguard(a: Node, b: Node, name: str) -> None:
    """A tunnel with no addresses, which allows everything. Its packets cross the first namespace's loopback."""
    machine = a.machine
    keys = [machine.sh("wg genkey") for _ in range(2)]
    ports = [next(_ports), next(_ports)]
    for end, node in enumerate([a, b]):
        peer = machine.sh(f"echo {keys[1 - end]} | wg pubkey")
        machine.sh(f"ip link add {name} type wireguard")
        machine.sh(
            f"echo {keys[end]} | wg set {name} listen-port {ports[end]} private-key /proc/self/fd/0 peer {peer} "
            f"endpoint 127.0.0.1:{ports[1 - end]} allowed-ips 0.0.0.0/0,::/0"
        )
        node.take(name)


def give_link_local(a: Node, b: Node, name: str) -> None:
    for number, node in enumerate([a, b], 1):
        node.sh(f"ip address add fe80::{number}/64 dev {name}")
