"""The computers that qemu emulates, one for each CPU that ntkd is built for."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from .kernels import Kernel, big_endian_malta, packaged


@dataclass(frozen=True)
class Board:
    cpu: str  # As pkg/cross names it.
    qemu: str
    console: str
    kernel: Callable[[], Kernel]
    set_up: str = ":"


# The 24Kc has no FPU, and is the core of most MIPS routers.
_MALTA = "-M malta -cpu 24Kc -m 256"
# On a busy host qemu now and then misses this CPU's own timer, and the guest stands still until the counter has come
# round in 26 s. So the kernel is made to use the board's timer.
_USE_PIT = "echo MIPS >/sys/devices/system/clockevents/clockevent0/unbind_device"

PC = Board("x86_64", "x86_64 -m 768", "ttyS0", partial(packaged, "amd64", "amd64"))
ROUTERS = [
    Board("mips", f"mips {_MALTA}", "ttyS0", big_endian_malta, _USE_PIT),
    Board("mipsel", f"mipsel {_MALTA}", "ttyS0", partial(packaged, "mipsel", "4kc-malta"), _USE_PIT),
    Board("armv7", "arm -M virt,highmem=off -cpu cortex-a7 -m 256", "ttyAMA0", partial(packaged, "armhf", "armmp")),
    Board("aarch64", "aarch64 -M virt -cpu cortex-a53 -m 256", "ttyAMA0", partial(packaged, "arm64", "arm64")),
]
