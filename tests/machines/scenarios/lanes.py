"""Internal addresses across a router that has left their g-node, on links that carry no second Ethernet address."""

from collections.abc import Sequence
from pathlib import Path

from rig.machine import Machine
from rig.node import Node, expect, until, until_formed

from .links import debian, give_link_local, radios, wireguard

STAR = [(0, 1), (1, 2), (1, 3)]
SETTINGS = "levels = [8, 4, 4]\ninternal_addresses = true"


def migrate_the_hub(nodes: Sequence[Node]) -> None:
    """Node 1 alone joins 0 and 2. It moves to the g-node of 3, and leaves an identity behind that joins them."""
    until_formed(nodes)
    internal = nodes[2].status()["internal_addresses"]
    until("the hub migrates", lambda: nodes[1].order("migrate"))
    until("the hub has its new address", lambda: str(nodes[1].status().get("address")).startswith("0.1."))
    roles = ["main", "connectivity"]
    until("it has two identities", lambda: [it["role"] for it in nodes[1].ask("identities")] == roles)
    expect(len(internal) == 4, f"two levels in two families give four internal addresses, not {internal}")
    for address in internal:
        nodes[0].pings(address)
    until_formed(nodes)


def seat(nodes: Sequence[Node]) -> None:
    for node, address in zip(nodes, [[0, 0, 0], [0, 0, 1], [0, 0, 2], [0, 1, 0]]):
        node.seat("8,4,4", address)


def _star(machine: Machine, medium: str) -> Sequence[Node]:
    if medium != "wireguard":
        return radios(machine, medium, STAR)
    nodes = [Node(machine) for _ in range(4)]
    for number, (a, b) in enumerate(STAR):
        wireguard(nodes[a], nodes[b], f"link{number}")
        give_link_local(nodes[a], nodes[b], f"link{number}")
    return nodes


def on_each_medium(logs: Path) -> None:
    """With two CPUs, so that the kernel's locks are contended."""
    with debian(logs, cpus=2) as machine:
        for medium in ("mp", "ibss", "wireguard"):
            nodes = _star(machine, medium)
            seat(nodes)
            for node in nodes:
                node.start(f"{SETTINGS}\ninterfaces = '{'link*' if medium == 'wireguard' else 'wlan0'}'")
            migrate_the_hub(nodes)
            for node in nodes:
                node.stop()
            machine.sh("modprobe -r mac80211_hwsim")
