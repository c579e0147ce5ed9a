"""What goes into the machines from this checkout. Each is built once in a run, before any machine starts."""

import io
import subprocess
import tarfile
from functools import cache
from pathlib import Path

from . import debian
from .boards import PC
from .host import CACHE, CHECKOUT, cached, run

FIRST_RELEASE = "c72639a"


@cache
def package() -> Path:
    run("cargo", "build", "--locked", "--release")
    return Path(run("pkg/build-deb", "target/release/ntkd", CACHE / "package").strip())


def binary() -> Path:
    package()
    return CHECKOUT / "target/release/ntkd"


def first_package() -> Path:
    """By that release's own script. Its binary is not optimised, which would take far longer than it runs."""

    def build(folder: Path) -> None:
        source = folder / "source"
        archive = subprocess.check_output(["git", "archive", FIRST_RELEASE], cwd=CHECKOUT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(source)
        run("cargo", "build", "--locked", "--config", "profile.dev.debug=0", cwd=source)
        run("pkg/build-deb", "target/debug/ntkd", folder, cwd=source)
        run("rm", "-r", source)

    return next(cached("first-release", FIRST_RELEASE, build).glob("*.deb"))


@cache
def router_binary(cpu: str) -> Path:
    print(run("pkg/cross", cpu), end="", flush=True)
    return CHECKOUT / f"target/cross/ntkd-{cpu}"


def program(name: str, cpu: str = PC.cpu) -> Path:
    """One of the small C programs. For a router, with the compiler that pkg/cross has set up."""
    source = Path(__file__).parents[1] / f"programs/{name}.c"

    def build(folder: Path) -> None:
        compiler = "gcc" if cpu == PC.cpu else str(router_binary(cpu).with_name(f"cc-{cpu}"))
        run(compiler, "-Os", "-Wall", "-Wextra", "-Werror", source, "-o", folder / name)

    return cached(f"{name}-{cpu}", source.read_text(), build) / name


def debian_disk() -> Path:
    """Debian with the PC's kernel modules. No machine ever writes to it."""

    def build(folder: Path) -> None:
        root = folder / "root"
        debian.install(root)
        run("cp", "-a", PC.kernel().folder / "lib/modules", root / "usr/lib")
        run("mkfs.ext4", "-q", "-d", root, folder / "disk", "2G")
        run("rm", "-r", "--one-file-system", root)

    return cached("debian-disk", (debian.PACKAGES, PC.kernel().image.name), build) / "disk"
