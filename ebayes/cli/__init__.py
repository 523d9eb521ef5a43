"""The command line."""

import gc
import io
import os
import sys


def _unless_disk_is_full(failure: "sys.UnraisableHookArgs") -> None:
    """A writer that could not finish fails again when it is thrown away. Once is enough."""
    if not isinstance(failure.exc_value, OSError):
        sys.__unraisablehook__(failure)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Redirected results are UTF-8 like our files; a terminal shows what it can.
        encoding = None if sys.stdout.isatty() else "utf-8"
        if isinstance(sys.stdout.buffer, io.RawIOBase):
            # Unbuffered, a write to a full disk would stop short without an error.
            sys.stdout = open(sys.stdout.fileno(), "w", closefd=False)  # noqa: SIM115
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    sys.unraisablehook = _unless_disk_is_full
    # Imports make a million objects that never die, which the collector would walk again and again.
    gc.set_threshold(200_000, 50, 50)
    try:
        from ebayes.cli.commands import app_for  # here, so that Ctrl-C during imports is quiet too

        app_for(sys.argv[1:])(prog_name="ebayes")
    except KeyboardInterrupt:
        sys.exit(130)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    finally:
        gc.freeze()  # and once more on leaving
