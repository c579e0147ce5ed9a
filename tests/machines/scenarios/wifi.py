"""Four radios in a line, on the kernel's own 802.11 stack."""

import re
import time
from pathlib import Path

from rig.node import expect, until, until_formed

from .links import Radio, debian, radios

LINE = [(0, 1), (1, 2), (2, 3)]


def _start(nodes: list[Radio], transport: str) -> None:
    for node in nodes:
        node.start(f"interfaces = 'wlan0'\ntransport = '{transport}'")


def _addresses(nodes: list[Radio]) -> list[str]:
    return [node.status()["ipv4"] for node in nodes]


def _has_only_true_neighbours(nodes: list[Radio]) -> bool:
    return [len(node.neighbours()) for node in nodes] == [1, 2, 2, 1]


def _scan_and_rejoin(nodes: list[Radio]) -> None:
    """The kernel reports both as changes of the interface, which must cost no routes for good."""
    addresses = _addresses(nodes)
    for _ in range(2):
        until("a scan is made", lambda: nodes[1].attempt("iw dev wlan0 scan freq 2412 2437")[0])
        nodes[0].reaches(nodes[3])
    for pause in (0, 1, 4):
        nodes[2].leave()
        time.sleep(pause)
        nodes[2].join()
        nodes[0].reaches(nodes[3])
    until_formed(nodes)
    expect(_addresses(nodes) == addresses, "a scan or a rejoin changed an address")


def _cure_forwarding(nodes: list[Radio]) -> None:
    for node in nodes:
        node.sh("iw dev wlan0 set mesh_param mesh_fwding=1")
    until("802.11s makes a neighbour of the far end", lambda: len(nodes[0].neighbours()) == 3)
    for node in nodes:
        node.sh(re.findall("`(.*)`", node.until_problem("forwards by 802.11s"))[0])
    until("distant routers are no neighbours", lambda: _has_only_true_neighbours(nodes))
    until_formed(nodes)


def _forwarding_in_a_bridge_is_named(node: Radio) -> None:
    node.sh("sh -c 'ip link add br0 up type bridge; ip link set wlan0 master br0'")
    node.sh("iw dev wlan0 set mesh_param mesh_fwding=1")
    node.start("interfaces = 'br0'")
    node.until_problem("wlan0 forwards by 802.11s")


def _cross_lossy_air(nodes: list[Radio]) -> None:
    """A fifth of all tries fail. Unicast is tried again by the radio, and a hello is not."""
    medium = nodes[0].machine.sh("medium 4 20 >/tmp/medium 2>&1 & echo $!")
    until_formed(nodes)
    addresses = _addresses(nodes)
    answered = nodes[0].answers(addresses[3], count=150)
    expect(answered >= 135, f"only {answered} of 150 pings crossed three lossy links")
    retries = re.findall(r"tx retries:\s+(\d+)", nodes[1].sh("iw dev wlan0 station dump"))
    expect(sum(map(int, retries)) > 20, "the medium lost nothing")
    expect(_addresses(nodes) == addresses, "loss changed an address")
    nodes[0].machine.sh(f"kill {medium}; cat /tmp/medium")


def line(mode: str, logs: Path) -> None:
    with debian(logs) as machine:
        nodes = radios(machine, mode, LINE)
        for transport in ("udp", "raw"):
            _start(nodes, transport)
            until_formed(nodes)
            expect(_has_only_true_neighbours(nodes), "a radio has a neighbour that it cannot hear")
            nodes[0].pings(nodes[3].status()["ipv4"], "-s 1472 -M do")
            until("the driver's rate is read", lambda: all(link["bandwidth"] for link in nodes[1].neighbours()))
            _scan_and_rejoin(nodes)
            _cross_lossy_air(nodes)
            if (mode, transport) == ("mp", "raw"):
                _cure_forwarding(nodes)
            for node in nodes:
                node.stop()
        if mode == "mp":
            _forwarding_in_a_bridge_is_named(nodes[0])
