"""The binaries of pkg/cross, each on its own CPU's kernel, in one mesh with an x86 machine."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rig import builds
from rig.boards import PC, Board
from rig.machine import Machine, System, boot
from rig.node import Node, expect, until

from .lanes import SETTINGS, migrate_the_hub, seat

CLOSED = f"{SETTINGS}\ninterfaces = 'link*'\nsigned = true\nkey_file = '/tmp/key'"


@contextmanager
def _cabled(logs: Path, board: Board) -> Iterator[tuple[Machine, Machine]]:
    """A PC and a router, with the device link0 between them."""
    one, other = socket.socketpair()
    pc_files = {"ntkd": builds.binary(), "cable": builds.program("cable")}
    router_files = {"ntkd": builds.router_binary(board.cpu), "cable": builds.program("cable", board.cpu)}
    with (
        one,
        other,
        boot(logs, PC, System.DEBIAN, pc_files, cables=[one]) as pc,
        boot(logs, board, System.BUSYBOX, router_files, cables=[other]) as router,
    ):
        pc.sh("modprobe tun")
        for machine in (pc, router):
            machine.sh("cable /dev/vport*p2 link0")
        yield pc, router


def _prefixes_and_names_cross(a: Node, b: Node, lan: str, name: str) -> None:
    a.pings(lan)
    until(f"{name} resolves", lambda: b.status()["ipv4"] in (a.ask(f"resolve {name}") or {}).get("addresses", []))


def _routes_are_repaired(node: Node, far: Node) -> None:
    """That takes the kernel's notifications and dumps, in this CPU's byte order."""
    node.sh("ip route flush table main")
    node.reaches(far)


def beside_x86(board: Board, logs: Path) -> None:
    """The PC hangs on a hub, which has two more routers. The mesh has a key, signed paths and internal addresses."""
    with _cabled(logs, board) as (pc, router):
        x86, hub, far, _ = nodes = [Node(pc), Node(router), Node(router), Node(router)]
        x86.take("link0")
        hub.take("link0")
        for name, node in [("link1", far), ("link2", far), ("link3", nodes[3])]:
            hub.cable(node, name)
        key = router.sh("ntkd keygen")
        for machine in (pc, router):
            machine.write("/tmp/key", key)
            machine.sh("chmod 600 /tmp/key")
        x86.sh("ip address add 192.168.1.1/24 dev lo")
        far.sh("ip address add 192.168.2.1/24 dev lo")
        own = {
            x86: "names = 'pc'\nannounce = '192.168.1.0/24'",
            far: "names = 'roof'\nannounce = '192.168.2.0/24'\ndns = '127.0.0.1'",
        }
        for transport in ("udp", "raw"):
            seat(nodes)
            for node in nodes:
                node.start(f"{CLOSED}\ntransport = '{transport}'\n{own.get(node, '')}")
            migrate_the_hub(nodes)
            _prefixes_and_names_cross(x86, far, "192.168.2.1", "roof")
            _prefixes_and_names_cross(far, x86, "192.168.1.1", "pc")
            answer = far.sh("nslookup -type=a pc.ntk.internal 127.0.0.1")
            expect(x86.status()["ipv4"] in answer, f"DNS gives {answer}")
            _routes_are_repaired(far, x86)
            hub.sh("ip link set link1 down")
            x86.reaches(far)
            hub.sh("ip link set link1 up")
            for node in nodes:
                malformed = node.status()["counters"]["malformed"]
                expect(malformed == 0, f"{malformed} frames could not be read")
            for node in nodes:
                node.stop()
