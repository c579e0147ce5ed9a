"""A kernel and a static busybox for each CPU: Debian's own, or for big-endian MIPS built from Debian's sources."""

import os
import re
import shutil
from dataclasses import dataclass
from pathlib import Path

from .debian import Apt
from .host import Fault, cached, run

MALTA_OPTIONS = """
    MIPS_MALTA CPU_BIG_ENDIAN CPU_MIPS32_R2 32BIT PAGE_SIZE_4KB CC_OPTIMIZE_FOR_SIZE HIGH_RES_TIMERS COMPAT_32BIT_TIME
    MIPS_FP_SUPPORT BINFMT_ELF BINFMT_SCRIPT BLK_DEV_INITRD DEVTMPFS PROC_FS PROC_SYSCTL SYSFS DEBUG_FS
    TTY SERIAL_8250 SERIAL_8250_CONSOLE PCI VIRTIO_MENU VIRTIO_PCI VIRTIO_CONSOLE
    NET NAMESPACES NET_NS UNIX PACKET INET IP_ADVANCED_ROUTER IP_MULTIPLE_TABLES IP_ROUTE_MULTIPATH
    IPV6 IPV6_MULTIPLE_TABLES NETDEVICES NET_CORE MACVLAN TUN VETH
""".split()

BUSYBOX_OPTIONS = """
    STATIC LFS BUSYBOX FEATURE_INSTALLER LONG_OPTS FLOAT_DURATION FEATURE_IPV6
    ASH SH_IS_ASH ASH_ECHO ASH_PRINTF ASH_TEST CAT CHMOD CP DMESG GREP KILL MKDIR MOUNT NSENTER READLINK RM SLEEP UNAME
    UNSHARE IP FEATURE_IP_ADDRESS FEATURE_IP_LINK FEATURE_IP_NEIGH FEATURE_IP_ROUTE FEATURE_IP_RULE
    PING PING6 FEATURE_FANCY_PING FEATURE_FANCY_SLEEP NSLOOKUP FEATURE_NSLOOKUP_BIG
""".split()


@dataclass(frozen=True)
class Kernel:
    """The files of a kernel, laid out as Debian's package has them."""

    folder: Path

    @property
    def image(self) -> Path:
        return next(self.folder.glob("boot/vmlinu*"))

    @property
    def busybox(self) -> Path:
        return self.folder / "bin/busybox"

    def modules(self, names: list[str]) -> list[Path]:
        """The files to load for these drivers, in order. There are none for what is built in."""
        for version in self.folder.glob("lib/modules/*"):
            plan = run("modprobe", "-C", "/dev/null", "-d", self.folder, "-S", version.name, "-aD", *names)
            return [Path(file) for file in dict.fromkeys(re.findall(r"^insmod (\S+)", plan, re.MULTILINE))]
        return []


def packaged(architecture: str, flavour: str) -> Kernel:
    def build(folder: Path) -> None:
        with Apt(architecture, folder) as apt:
            apt.unpack(apt.dependency(f"linux-image-{flavour}"))
            apt.unpack("busybox-static")
        modules = next(folder.glob("lib/modules/*"))
        for large in ("drivers/gpu", "drivers/media", "drivers/net/ethernet", "drivers/scsi", "sound"):
            shutil.rmtree(modules / "kernel" / large, ignore_errors=True)
        run("depmod", "--basedir", folder, modules.name)

    return Kernel(cached(f"kernel-{architecture}", flavour, build))


def _make(source: Path, *goals: str) -> None:
    # A new option takes its default when it is answered with an empty line.
    run("make", "-s", f"-j{os.cpu_count()}", "CROSS_COMPILE=mips-linux-gnu-", *goals, cwd=source, stdin="\n" * 1000)


def _check_options(source: Path, options: list[str]) -> None:
    """Kconfig drops an option whose conditions are not met, and says nothing."""
    chosen = (source / ".config").read_text().splitlines()
    if dropped := [option for option in options if f"CONFIG_{option}=y" not in chosen]:
        raise Fault(f"{source.name} was configured without {dropped}")


def _build_linux(folder: Path) -> None:
    with Apt("amd64", folder) as apt:
        apt.unpack(apt.dependency("linux-source"))
    source = folder / "usr/linux"
    source.mkdir()
    run("tar", "-xf", next(folder.glob("usr/src/linux-source-*.tar.xz")), "--strip-components=1", cwd=source)
    (source / "wanted").write_text("".join(f"CONFIG_{option}=y\n" for option in MALTA_OPTIONS))
    _make(source, "ARCH=mips", "KCONFIG_ALLCONFIG=wanted", "allnoconfig")
    _check_options(source, MALTA_OPTIONS)
    _make(source, "ARCH=mips", "vmlinux")
    shutil.copy(source / "vmlinux", folder)
    shutil.rmtree(folder / "usr")


def _build_busybox(folder: Path) -> None:
    with Apt("amd64", folder, kind="deb-src") as apt:
        source = apt.unpack_source("busybox")
    _make(source, "allnoconfig")
    unset = f"# (CONFIG_(?:{'|'.join(BUSYBOX_OPTIONS)})) is not set"
    (source / ".config").write_text(re.sub(unset, r"\1=y", (source / ".config").read_text()))
    _make(source, "oldconfig")
    _check_options(source, BUSYBOX_OPTIONS)
    _make(source, "busybox")
    shutil.copy(source / "busybox", folder / "program")
    shutil.rmtree(source)


def big_endian_malta() -> Kernel:
    """Debian 12 has no binaries for this CPU."""

    def assemble(folder: Path) -> None:
        for part in ("boot", "bin"):
            (folder / part).mkdir()
        shutil.copy(cached("busybox-mips", BUSYBOX_OPTIONS, _build_busybox) / "program", folder / "bin/busybox")
        shutil.copy(cached("linux-mips", MALTA_OPTIONS, _build_linux) / "vmlinux", folder / "boot")

    return Kernel(cached("kernel-mips", (MALTA_OPTIONS, BUSYBOX_OPTIONS), assemble))
