"""Debian's packages of any architecture, from the host's mirrors. Nothing is installed on the host."""

import re
import shutil
from pathlib import Path

from .host import Fault, run

SUITE = "bookworm"
PACKAGES = """
    adduser busybox dbus dnsmasq-base iproute2 iputils-ping iw kmod nftables procps strace systemd systemd-resolved
    systemd-sysv udev wireguard-tools wireless-regdb
""".split()


def _mirrors() -> list[str]:
    line = "$(REPO_URI) $(RELEASE) main"
    found = run("apt-get", "indextargets", "--format", line, "Origin: Debian", "Created-By: Packages")
    mirrors = sorted({mirror for mirror in found.splitlines() if re.search(f" {SUITE}(-security)? main$", mirror)})
    if not mirrors:
        raise Fault(f"apt knows no mirror of Debian {SUITE}: run this on Debian 12, after `apt-get update`")
    return mirrors


class Apt:
    """An apt with lists of its own. It unpacks into `folder`, and leaving the block removes the lists."""

    def __init__(self, architecture: str, folder: Path, kind: str = "deb") -> None:
        self._folder, self._state = folder, folder / "apt"
        (self._state / "lists/partial").mkdir(parents=True)
        (self._state / "sources.list").write_text("".join(f"{kind} {mirror}\n" for mirror in _mirrors()))
        settings = {
            "APT::Architecture": architecture,
            "APT::Architectures": architecture,
            "Acquire::Languages": "none",
            "Dir::Cache": self._state,
            "Dir::Etc::SourceList": self._state / "sources.list",
            "Dir::Etc::SourceParts": "/dev/null",
            "Dir::State::Lists": self._state / "lists",
            "Dir::State::Status": "/dev/null",
        }
        self._options = [f"-o{key}={value}" for key, value in settings.items()]

    def __enter__(self) -> "Apt":
        run("apt-get", *self._options, "update")
        return self

    def __exit__(self, *_: object) -> None:
        shutil.rmtree(self._state)

    def dependency(self, metapackage: str) -> str:
        return run("apt-cache", *self._options, "depends", metapackage).split("Depends:")[1].split()[0]

    def unpack(self, package: str) -> None:
        run("apt-get", *self._options, "download", package, cwd=self._state)
        run("dpkg-deb", "--extract", next(self._state.glob(f"{package}_*.deb")), self._folder)

    def unpack_source(self, package: str) -> Path:
        run("apt-get", *self._options, "source", package, cwd=self._state)
        return next(self._state.glob(f"{package}-*/")).rename(self._folder / package)


def install(root: Path) -> None:
    """A Debian system with no kernel."""
    options = ["--variant=apt", "--dpkgopt=force-unsafe-io", f"--include={','.join(PACKAGES)}"]
    run("mmdebstrap", *options, SUITE, root, *(f"deb {mirror}" for mirror in _mirrors()))
    # mmdebstrap copies these two from the host.
    (root / "etc/hostname").write_text("router\n")
    (root / "etc/resolv.conf").unlink(missing_ok=True)
