"""The Debian package under a live systemd, as the manual has an operator use it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rig import builds, manual
from rig.boards import PC
from rig.machine import System, boot
from rig.node import Host, Node, expect, until, until_formed

SETTINGS_FILE = "/etc/ntkd/ntkd.toml"
ON_THE_MESH = "interfaces = 'eth1'"


class Service(Node):
    """The packaged daemon, with a neighbour on eth1 that is not started yet."""

    def show(self, name: str) -> str:
        return self.sh(f"systemctl show ntkd --value --property {name}")

    def configure(self, settings: str, verb: str = "reload") -> None:
        self.machine.write(SETTINGS_FILE, f"{ON_THE_MESH}\n{settings}")
        self.sh(f"systemctl {verb} ntkd")

    def until_restarted(self, old_pid: str) -> None:
        until("systemd has started it again", lambda: self.show("MainPID") not in ("0", old_pid))


@contextmanager
def _booted(logs: Path) -> Iterator[tuple[Service, Node]]:
    files = {"ntkd": builds.binary(), "today.deb": builds.package(), "first.deb": builds.first_package()}
    with boot(logs, PC, System.SYSTEMD, files) as machine:
        service, neighbour = Service(machine, is_first=True), Node(machine)
        service.cable(neighbour, "eth1")
        yield service, neighbour


def _fails_once_with_no_interfaces(service: Service) -> None:
    service.machine.refuses("systemctl start ntkd")
    time.sleep(5)
    state = [service.show(name) for name in ("ActiveState", "NRestarts")]
    expect(state == ["failed", "0"], f"with no interfaces the unit is {state}")
    expect("no interface given" in service.machine.refuses("systemctl status --full ntkd"), "it does not say why")


def _is_for_its_group(service: Service) -> None:
    service.sh("useradd --groups ntkd member && useradd stranger && runuser -u member -- ntkd neighbours")
    service.machine.refuses("runuser -u stranger -- ntkd neighbours")


def _reloads(service: Service, neighbour: Node) -> None:
    pid = service.show("MainPID")
    service.machine.write(SETTINGS_FILE, f"{ON_THE_MESH}\nlog_levl = 'debug'")
    service.machine.refuses("systemctl reload ntkd")
    service.until_problem("log_levl")
    service.reaches(neighbour)
    service.sh("ntkd keygen /etc/ntkd/key")
    service.configure("key_file = '/etc/ntkd/key'")
    until("the neighbour with no key is shut out", lambda: not service.neighbours())
    neighbour.stop()
    neighbour.start(f"{ON_THE_MESH}\nkey_file = '/etc/ntkd/key'")
    until_formed([service, neighbour])
    neighbour.stop()
    neighbour.start(f"{ON_THE_MESH}\nnames = 'roof'")
    service.configure("")
    until_formed([service, neighbour])
    expect(service.show("MainPID") == pid, "a reload restarted the daemon")


def _shares_an_uplink(service: Service, neighbour: Node) -> None:
    internet = Host(service.machine)
    service.cable(internet, "eth0")
    internet.sh("ip address add 203.0.113.1/24 dev eth0")
    service.sh("ip address add 203.0.113.2/24 dev eth0 && ip route add default via 203.0.113.1")
    service.configure("gateway = true\ngateway_check = '203.0.113.1'")
    service.until_problem("masquerading is missing")
    service.configure("gateway = true\ngateway_check = '203.0.113.1'\nfirewall = true")
    neighbour.pings("203.0.113.1")
    service.until_well()


def _gives_names(service: Service, neighbour: Node) -> None:
    service.configure("names = 'hall'\ndns = ['127.0.0.1:5354', '127.0.0.1']")
    service.machine.write("/etc/systemd/resolved.conf.d/ntkd.conf", manual.recipe("names.md", "[Resolve]"))
    service.sh("systemctl restart systemd-resolved")
    address = neighbour.status()["ipv4"]
    until("resolved knows the name", lambda: address in service.attempt("resolvectl query roof.ntk.internal")[1])
    expect("roof.ntk.internal" in service.sh(f"resolvectl query {address}"), "resolved has no name for the address")
    until("its own name is held", lambda: neighbour.order("resolve hall"))
    service.until_well()


def _serves_a_lan(service: Service, neighbour: Node) -> None:
    """dnsmasq and nft run inside the unit's limits, and a restart keeps the lease."""
    laptop = Host(service.machine)
    service.cable(laptop, "lan0")
    service.configure("names = 'hall'\nlan = 'lan0'\ndhcp = true\nfirewall = true")
    take_lease = '[ "$1" != bound ] || { ip address add "$ip/$mask" dev lan0; ip route add default via "$router"; }'
    service.machine.write("/tmp/take-lease", f"#!/bin/sh\n{take_lease}")
    service.sh("chmod +x /tmp/take-lease")
    ask = "busybox udhcpc -f -q -n -i lan0 -x hostname:laptop -s /tmp/take-lease"
    until("the laptop has a lease", lambda: laptop.attempt(ask)[0])
    router = laptop.sh("ip route show default").split()[2]
    address = neighbour.status()["ipv4"]
    laptop.pings(address)
    look_up = f"busybox nslookup -type=a roof.ntk.internal {router}"
    until("the laptop knows the neighbour's name", lambda: address in laptop.attempt(look_up)[1])
    service.sh("systemctl restart ntkd")
    until("the neighbour knows the laptop's name", lambda: neighbour.order("resolve laptop.hall"))
    service.until_well()
    expect(service.sh("ps -C dnsmasq -o user=") == "ntkd", "there is not just one dnsmasq, or it runs as another user")
    service.configure("")
    until("dnsmasq has ended", lambda: not service.attempt("ps -C dnsmasq")[0])


def _comes_back(service: Service, neighbour: Node) -> None:
    """From more crashes than systemd allows by default, and from a protocol thread that hangs."""
    address = service.status()["ipv4"]
    service.machine.write("/etc/systemd/system/ntkd.service.d/quick.conf", "[Service]\nWatchdogSec=8\nRestartSec=0")
    service.sh("systemctl daemon-reload")
    for _ in range(6):
        service.sh(f"kill -KILL {(pid := service.show('MainPID'))}")
        service.until_restarted(pid)
    until_formed([service, neighbour])
    pid = service.show("MainPID")
    time.sleep(20)
    expect(service.show("MainPID") == pid, "the watchdog killed a sound daemon")
    # This stops the first thread alone, which is the protocol's.
    hang = f"strace -e trace=epoll_wait -e inject=epoll_wait:delay_enter=15s -p {pid}"
    tracer = service.sh(f"{hang} 2>/dev/null & echo $!")
    service.until_restarted(pid)
    service.attempt(f"kill {tracer}")
    expect("Watchdog timeout" in service.sh("journalctl --unit ntkd"), "it was not the watchdog that ended it")
    service.sh("rm -r /etc/systemd/system/ntkd.service.d && systemctl daemon-reload && systemctl restart ntkd")
    until_formed([service, neighbour])
    expect(service.status()["ipv4"] == address, "a restart changed its address")


def _purge(service: Service) -> None:
    service.sh("dpkg --purge ntkd")
    service.expect_clean()
    left = service.sh("find /etc /run /var/lib /usr/bin -name '*ntkd*' ! -path '/run/systemd/*' ! -path '*/resolved*'")
    expect(not left, f"a purge left {left}")
    expect(service.sh("cat /proc/sys/net/ipv4/ip_forward") == "0", "forwarding is still on")


def package(logs: Path) -> None:
    with _booted(logs) as (service, neighbour):
        service.sh("dpkg --install /given/today.deb")
        expect(service.show("ActiveState") == "inactive", "installing started it")
        _fails_once_with_no_interfaces(service)
        neighbour.start(ON_THE_MESH)
        service.configure("", "enable --now")
        until_formed([service, neighbour])
        expect("proto ntkd" in service.sh("ip route"), "iproute2 has no name for the routes")
        expect(service.sh("ip route show proto 110"), "the routes have lost their number")
        _is_for_its_group(service)
        _reloads(service, neighbour)
        _shares_an_uplink(service, neighbour)
        _gives_names(service, neighbour)
        _serves_a_lan(service, neighbour)
        _comes_back(service, neighbour)
        # These need the rest of the unit's capabilities, address families and calls.
        rest = "transport = 'raw'\ninternal_addresses = true\nsigned = true"
        neighbour.stop()
        neighbour.start(f"{ON_THE_MESH}\n{rest}")
        service.configure(f"{rest}\nmetrics = '127.0.0.1:9276'", "restart")
        until_formed([service, neighbour])
        neighbour.stop()
        service.sh("rm /etc/ntkd/key")
        _purge(service)


def upgrade(logs: Path) -> None:
    """From release 1's package, in a closed mesh, with the operator's settings kept."""
    with _booted(logs) as (service, neighbour):
        service.sh("dpkg --install /given/first.deb && ntkd keygen /etc/ntkd/key && chown ntkd /etc/ntkd/key")
        closed = "key_file = '/etc/ntkd/key'"
        service.configure(closed, "enable --now")
        neighbour.start(f"{ON_THE_MESH}\n{closed}")
        until_formed([service, neighbour])
        before, pid = service.status(), service.show("MainPID")
        service.sh("dpkg --force-confold --install /given/today.deb")
        service.until_restarted(pid)
        until_formed([service, neighbour])
        after = service.status()
        expect("internet" in after and "internet" not in before, "it is not today's daemon that has taken over")
        expect(all(before[key] == after[key] for key in ("id", "ipv4", "ipv6")), "the upgrade changed its address")
        expect(service.show("UnitFileState") == "enabled", "it would not start at boot")
        pid = service.show("MainPID")
        service.sh(f"echo 'prot = 1' >>{SETTINGS_FILE} && dpkg --install /given/today.deb")
        service.sh(f"sed -i '$d' {SETTINGS_FILE}")
        expect(service.show("MainPID") == pid, "an upgrade stopped a daemon that could not start again")
        service.sh("dpkg --remove ntkd")
        service.expect_clean()
        service.sh("dpkg --install /given/today.deb && systemctl start ntkd")
        until_formed([service, neighbour])
        expect(service.status()["ipv4"] == before["ipv4"], "removing the package lost the address")
        service.sh("rm /etc/ntkd/key")
        _purge(service)


def _deleted_by_networkd(service: Service) -> list[str]:
    """The routes and rules of ours that a restart of networkd deletes."""
    monitor = service.sh("ip monitor route rule >/tmp/changes & echo $!")
    time.sleep(1)
    service.sh("systemctl restart systemd-networkd")
    until("networkd is done", lambda: "(configured)" in service.sh("networkctl status eth1"))
    time.sleep(2)
    changes = service.sh(f"kill {monitor}; cat /tmp/changes").splitlines()
    return [line for line in changes if line.startswith("Deleted") and "proto ntkd" in line]


def networkd(logs: Path) -> None:
    with _booted(logs) as (service, neighbour):
        service.sh("dpkg --install /given/today.deb")
        neighbour.sh("ip address add 192.168.7.1/24 dev lo")
        neighbour.start(f"{ON_THE_MESH}\nannounce = '192.168.7.0/24'")
        service.configure("", "start")
        until_formed([service, neighbour])
        service.pings("192.168.7.1")
        service.machine.write("/etc/systemd/network/eth1.network", "[Match]\nName=eth1\n[Network]\nIPv6AcceptRA=no")
        deleted = _deleted_by_networkd(service)
        expect(any(" via " in line for line in deleted), "networkd deleted no route, so `status` need not warn")
        expect(any(" lookup " in line for line in deleted), "networkd deleted no rule, so `status` need not warn")
        service.until_problem("ManageForeignRoutes=no and ManageForeignRoutingPolicyRules=no")
        service.pings("192.168.7.1")
        expect(neighbour.status()["well"], "a daemon in another namespace took networkd's files for its own")
        service.machine.write("/etc/systemd/networkd.conf", manual.recipe("links.md", "ManageForeignRoutes"))
        deleted = _deleted_by_networkd(service)
        expect(not deleted, f"networkd still deletes {deleted}")
        until_formed([service, neighbour])
