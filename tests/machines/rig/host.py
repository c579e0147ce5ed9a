"""Commands on the host, and the cache of what they have built."""

import hashlib
import shlex
import shutil
import subprocess
import threading
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[3]
CACHE = CHECKOUT / "target/machines"

_locks: defaultdict[str, threading.Lock] = defaultdict(threading.Lock)


class Fault(Exception):
    """Something that has to hold does not."""


def run(*command: str | Path, cwd: Path = CHECKOUT, stdin: str = "") -> str:
    """Returns the command's standard output."""
    words = [str(word) for word in command]
    done = subprocess.run(words, cwd=cwd, input=stdin, capture_output=True, text=True, errors="replace")
    if done.returncode != 0:
        raise Fault(f"`{shlex.join(words)}` failed:\n{done.stdout[-2000:]}{done.stderr[-4000:]}")
    return done.stdout


def cached(name: str, recipe: object, build: Callable[[Path], None]) -> Path:
    """The folder that `build` fills. It is built anew when `recipe`, which has all that it depends on, changes."""
    folder, stamp = CACHE / name, CACHE / f"{name}.stamp"
    digest = hashlib.sha256(repr(recipe).encode()).hexdigest()
    with _locks[name]:
        if not (folder.is_dir() and stamp.exists() and stamp.read_text() == digest):
            stamp.unlink(missing_ok=True)
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir(parents=True)
            build(folder)
            stamp.write_text(digest)
    return folder
