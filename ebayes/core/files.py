"""Writing files so that a failure leaves the old one whole."""

import os
import shutil
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ebayes.data.errors import InputError

_STOPS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


def check_writable(path: Path) -> None:
    """For use before long work, whose result would otherwise be lost."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file in it.")
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}. Create it first.")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"{path}: no permission to write. Choose another place.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A file to write, which then takes the place of `path` in one step."""
    check_writable(path)
    try:
        if path.exists() and not path.is_file():  # a device or a pipe cannot be replaced
            yield path
            return
        final = path.resolve()
        draft = final.with_name(f".{final.stem[:100]}.{os.getpid()}{final.suffix}")
        with _removed_in_the_end(draft):
            yield draft
            with draft.open("rb+") as written:  # some disks report that they are full only now
                os.fsync(written.fileno())
            if final.exists():
                shutil.copymode(final, draft)
            draft.replace(final)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise not_written(path, error) from None


@contextmanager
def _removed_in_the_end(draft: Path) -> Iterator[None]:
    """Also if the process is told to stop, which by default it does without unwinding."""

    def stop(number: int, _: object) -> None:
        draft.unlink(missing_ok=True)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    # Only the main thread may set handlers. A program that has its own decides for itself.
    is_main = threading.current_thread() is threading.main_thread()
    ours = [stop for stop in _STOPS if is_main and signal.getsignal(stop) is signal.SIG_DFL]
    for number in ours:
        signal.signal(number, stop)
    try:
        yield
    finally:
        draft.unlink(missing_ok=True)
        for number in ours:
            signal.signal(number, signal.SIG_DFL)


def not_written(place: object, error: OSError) -> InputError:
    reason = error.strerror or error
    return InputError(f"{place}: cannot write ({reason}). Make room, or choose another place.")


def write_text(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="")
