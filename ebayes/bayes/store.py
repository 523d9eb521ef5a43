"""Compiled code on disk. A file is whole or is ignored, so processes can share the folder."""

import hashlib
import os
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
import platformdirs

_UNUSED = 30 * 86_400  # seconds after which a file that nothing has read is removed


def folder() -> Path:
    return Path(os.environ.get("EBAYES_CACHE") or platformdirs.user_cache_dir("ebayes"))


@cache
def _surroundings() -> bytes:
    """Our source, the compilers and the processor. If any changes, so does each file's name."""
    from numba.core.registry import cpu_target

    names = ("pymc", "pytensor", "numba", "llvmlite", "numpy", "scipy")
    versions = [__import__(name).__version__ for name in names]
    machine = cpu_target.target_context.codegen().magic_tuple()
    digest = hashlib.sha256(repr((sys.version, versions, machine)).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


def path_of(key: str) -> Path:
    return folder() / f"{hashlib.sha256(_surroundings() + key.encode()).hexdigest()[:40]}.twin"


def read(path: Path) -> list[bytes] | None:
    try:
        whole = path.read_bytes()
    except OSError:
        return None
    checksum, raw = whole[:32], whole[32:]
    if checksum != hashlib.sha256(path.name.encode() + raw).digest():
        return None
    with suppress(OSError):
        path.touch()
    ends = np.frombuffer(raw, "<i8", raw[0], 1).tolist()
    body = raw[1 + 8 * len(ends) :]
    return [body[start:stop] for start, stop in zip([0, *ends], ends, strict=False)]


def write(path: Path, parts: Sequence[bytes]) -> None:
    """If it cannot be written, the next process compiles again."""
    ends = np.cumsum([*map(len, parts)]).astype("<i8")
    raw = b"".join([bytes([len(parts)]), ends.tobytes(), *parts])
    with suppress(OSError):
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".twin", delete=False) as draft:
            draft.write(hashlib.sha256(path.name.encode() + raw).digest() + raw)
        Path(draft.name).replace(path)
        for other in path.parent.glob("*.twin"):
            if other.stat().st_mtime < time.time() - _UNUSED:
                other.unlink()
