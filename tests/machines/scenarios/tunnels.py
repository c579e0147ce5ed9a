"""Links over other networks: WireGuard, and the delay and loss of a long way."""

from pathlib import Path

from rig import manual
from rig.node import Node, expect, until, until_formed

from .links import debian, give_link_local, wireguard


def _allow(node: Node, ranges: str) -> None:
    node.sh(f"wg set wg0 peer {node.sh('wg show wg0 peers')} allowed-ips {ranges}")


def _narrow_ranges_are_named(a: Node, b: Node) -> None:
    """With these the two stay neighbours, and only the users' packets are dropped."""
    protocol = "fe80::/64,ff12::/16"
    _allow(a, protocol)
    a.until_problem("drops packets for 10.0.0.0/8")
    expect(not a.answers(b.status()["ipv4"]), "`status` names a loss that there is not")
    _allow(a, f"{protocol},10.0.0.0/8,fd6e:746b::/32")
    a.until_problem("drops packets for 192.168.7.0/24")
    _allow(a, manual.recipe("links.md", "AllowedIPs").split("AllowedIPs =")[1].split("\n")[0].replace(" ", ""))
    until_formed([a, b])
    a.pings("192.168.7.1")


def _another_peer_is_named(a: Node, b: Node) -> None:
    other = a.machine.sh("wg genkey | wg pubkey")
    a.sh(f"wg set wg0 peer {other} allowed-ips 172.31.0.3/32")
    a.until_well()
    a.sh(f"wg set wg0 peer {other} allowed-ips {b.status()['ipv4']}/32")
    a.until_problem("to a WireGuard peer that is not the neighbour")
    a.sh(f"wg set wg0 peer {other} remove")


def over_wireguard(logs: Path) -> None:
    with debian(logs) as machine:
        a, b = Node(machine), Node(machine)
        wireguard(a, b, "wg0")
        b.sh("ip address add 192.168.7.1/24 dev lo")
        a.start("interfaces = 'wg0'")
        b.start("interfaces = 'wg0'\nannounce = '192.168.7.0/24'")
        advice = a.until_problem("cannot send")
        expect("link-local" in advice and "raw" not in advice, f"WireGuard cannot follow this advice: {advice}")
        give_link_local(a, b, "wg0")
        until_formed([a, b])
        a.pings(b.status()["ipv4"], "-s 3000")
        _narrow_ranges_are_named(a, b)
        _another_peer_is_named(a, b)
        for node, own, peer in [(a, 1, 2), (b, 2, 1)]:
            node.stop()
            node.sh("ip -6 address flush dev wg0")
            node.sh(f"ip address add 2001:db8::{own}/64 dev wg0")
            node.start(f"[[interface]]\nname = 'wg0'\npeers = ['2001:db8::{peer}']")
        until_formed([a, b])
        for node in (a, b):
            node.stop()
        a.start("interfaces = 'wg0'\ntransport = 'raw'")
        a.until_problem("it is not Ethernet")


def over_a_long_way(logs: Path) -> None:
    """Two links, each with 200 ms and 10% of loss in each direction."""
    with debian(logs) as machine:
        a, b, c = nodes = [Node(machine) for _ in range(3)]
        for left, right, name in [(a, b, "m0"), (b, c, "m1")]:
            left.cable(right, name)
            for node in (left, right):
                node.sh(f"tc qdisc add dev {name} root netem delay 200ms loss 10%")
        for node in nodes:
            node.start("interfaces = 'm*'")
        until("all are one network", lambda: all(node.status()["network_nodes"] == 3 for node in nodes))
        a.reaches(c)
        address = c.status()["ipv4"]
        # The links themselves let 0.9^4 through: 262 of 400, give or take 10.
        answered = a.answers(address, count=400)
        expect(210 <= answered <= 320, f"{answered} of 400 pings were answered, where the links allow 262")
        expect(c.status()["ipv4"] == address, "loss changed an address")
        expect(all(link["rtt_ms"] >= 390 for link in b.neighbours()), "the delay is not measured")
        for node in nodes:
            node.stop()
