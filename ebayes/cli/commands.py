"""The application with all its commands, in the order of `--help`."""

from importlib import import_module

from ebayes.cli.app import app

for _module in ("fitting", "inferring", "deciding", "checking", "resampling", "records"):
    import_module(f"ebayes.cli.{_module}")

__all__ = ["app"]
