"""The command line."""

import io
import sys

from ebayes.cli import checking, deciding, fitting, records, resampling
from ebayes.cli.app import app

__all__ = ["app", "checking", "deciding", "fitting", "main", "records", "resampling"]


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Redirected results are UTF-8 like our files; a terminal shows what it can.
        encoding = None if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    app(prog_name="ebayes")
