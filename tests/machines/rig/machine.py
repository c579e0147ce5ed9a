"""A virtual machine under software emulation, with no network device, and a shell in it on a serial port."""

import re
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from enum import Enum
from pathlib import Path

from . import builds
from .boards import Board
from .host import Fault, run

# Emulation on a busy host is slow. Only a hang should take this long.
PATIENCE = 240
KERNEL_FAULT = re.compile(r"BUG:|WARNING: CPU|Oops|Kernel panic|detected stall|blocked for more than")


class System(Enum):
    """What runs on the kernel. The value ends the script that the kernel starts."""

    BUSYBOX = "exec /given/shell"
    DEBIAN = "to_disk; mount -t proc proc /disk/proc; mount -t sysfs sys /disk/sys; exec switch_root /disk /given/shell"
    SYSTEMD = "to_disk; cp /given/shell.service /disk/etc/systemd/system; exec switch_root /disk /sbin/init"


INIT = """#!/bin/busybox sh
/bin/busybox --install -s /bin
mkdir -p /dev /disk /proc /sys /tmp
mount -t devtmpfs dev /dev; mount -t proc proc /proc; mount -t sysfs sys /sys
for module in /modules/*; do [ ! -f $module ] || insmod $module; done
to_disk() {
    until [ -b /dev/vda ]; do sleep 0.1; done
    mount -t ext4 /dev/vda /disk; cp -a /given /disk; mount --move /dev /disk/dev
}
"""
SHELL = """#!/bin/sh
export PATH=/usr/sbin:/usr/bin:/sbin:/bin:/given
until [ -c /dev/vport*p1 ]; do sleep 0.1; done 2>/dev/null
exec 3<>$(echo /dev/vport*p1)
while :; do sh <&3 >&3 2>&3 3>&-; done
"""
SHELL_UNIT = """[Unit]
After=multi-user.target
Requires=multi-user.target
[Service]
ExecStart=/given/shell
"""
SYSTEMD_OPTIONS = "systemd.unit=shell.service systemd.show_status=0 systemd.mask=getty.target"


def _initramfs(folder: Path, board: Board, system: System, files: dict[str, Path]) -> Path:
    root = folder / "root"
    for part in ("bin", "given", "modules"):
        (root / part).mkdir(parents=True)
    shutil.copy(board.kernel().busybox, root / "bin")
    # Debian loads the rest from its disk.
    drivers = "tun veth macvlan ipv6" if system is System.BUSYBOX else "virtio_blk crc32c_generic ext4"
    for number, module in enumerate(board.kernel().modules(["virtio_pci", "virtio_console", *drivers.split()])):
        shutil.copy(module, root / f"modules/{number:02}-{module.name}")
    for name, file in files.items():
        shutil.copy(file, root / "given" / name)
    (root / "given/shell.service").write_text(SHELL_UNIT)
    for script, text in [(root / "init", INIT + system.value), (root / "given/shell", SHELL)]:
        script.write_text(text)
        script.chmod(0o755)
    names = "".join(f"{file.relative_to(root)}\n" for file in sorted(root.rglob("*")))
    run("cpio", "--create", "--format=newc", f"--file={folder}/initramfs", cwd=root, stdin=names)
    return folder / "initramfs"


class Machine:
    def __init__(self, shell: socket.socket, log: Path) -> None:
        self._shell, self._log = shell, log
        self._start = time.monotonic()

    def attempt(self, command: str) -> tuple[bool, str]:
        """Whether the command succeeded, and all that it printed. The shell is the same each time."""
        self._note(f"[{time.monotonic() - self._start:.1f}] $ {command}\n")
        output = b""
        try:
            self._shell.sendall(f"{{ {command}\n}} </dev/null; printf '\\003%d\\004' $?\n".encode())
            while not output.endswith(b"\x04"):
                if not (more := self._shell.recv(1 << 16)):
                    raise Fault(f"the machine stopped during `{command}`")
                output += more
        except OSError as error:
            raise Fault(f"no answer to `{command}`: {error}") from None
        text, status = output[:-1].decode(errors="replace").rsplit("\x03", 1)
        self._note(text)
        return status == "0", text

    def sh(self, command: str) -> str:
        succeeded, text = self.attempt(command)
        if not succeeded:
            raise Fault(f"`{command}` failed: {text}")
        return text.strip()

    def refuses(self, command: str) -> str:
        succeeded, text = self.attempt(command)
        if succeeded:
            raise Fault(f"`{command}` should have failed: {text}")
        return text

    def write(self, path: str, text: str) -> None:
        self.sh(f"mkdir -p {Path(path).parent} && cat >{path} <<'END'\n{text}\nEND")

    def _note(self, text: str) -> None:
        with self._log.open("a") as log:
            log.write(text)


@contextmanager
def boot(
    logs: Path,
    board: Board,
    system: System,
    files: dict[str, Path],
    cpus: int = 1,
    cables: Sequence[socket.socket] = (),
) -> Iterator[Machine]:
    """`files` are in /given, which is in the PATH. The first cable is the port /dev/vport*p2."""
    ours, theirs = socket.socketpair()
    ours.settimeout(PATIENCE)
    ports = [theirs.fileno(), *(cable.fileno() for cable in cables)]
    console = logs / f"{board.cpu}.console"
    # Stack traces of all CPUs, and no waiting for a machine that is stuck.
    options = f"console={board.console} loglevel=5 mitigations=off panic=-1 softlockup_panic=1 "
    options += f"softlockup_all_cpu_backtrace=1 {SYSTEMD_OPTIONS}"
    with tempfile.TemporaryDirectory() as folder, ours, console.open("w") as output:
        command = f"qemu-system-{board.qemu} -nodefaults -nic none -display none -no-reboot".split()
        # With a thread for each CPU, qemu 7.2 locks up a kernel that patches its own code.
        # See docs/internals/testing.md.
        command += f"-accel tcg,thread=single -smp {cpus}".split()
        command += "-serial stdio -device virtio-serial-pci,disable-legacy=on".split()
        for number, port in enumerate(ports, 1):
            command += ["-chardev", f"socket,id=p{number},fd={port}"]
            command += ["-device", f"virtserialport,chardev=p{number},nr={number}"]
        if system is not System.BUSYBOX:
            command += ["-drive", f"file={builds.debian_disk()},if=virtio,format=raw,snapshot=on"]
        command += ["-kernel", str(board.kernel().image), "-append", options]
        command += ["-initrd", str(_initramfs(Path(folder), board, system, files))]
        with theirs:
            qemu = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, pass_fds=ports)
        machine = Machine(ours, logs / f"{board.cpu}.shell")
        try:
            machine.sh(board.set_up)
            yield machine
        except Exception:
            ours.settimeout(20)
            with suppress(Fault):
                machine.attempt("grep '' /tmp/node*/log; journalctl --unit ntkd --output short-monotonic")
            raise
        finally:
            qemu.kill()
            qemu.wait()
            if fault := KERNEL_FAULT.search(text := console.read_text(errors="replace")):
                raise Fault(f"the kernel reports a fault: {text[fault.start():][:2000]}")
