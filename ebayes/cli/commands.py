"""The application with all its commands, in the order of `--help`."""

from copy import copy
from importlib import import_module

import typer

from ebayes.cli.app import app

for _module in ("fitting", "inferring", "deciding", "checking", "resampling", "records"):
    import_module(f"ebayes.cli.{_module}")

__all__ = ["app", "app_for"]


def app_for(arguments: list[str]) -> typer.Typer:
    """The application with only the command that `arguments` name, or all if they name none.

    Typer builds the flags of all commands before it runs one, which takes longer than a small fit.
    """
    for command in app.registered_commands:
        assert command.callback is not None
        if arguments[:1] == [command.name or command.callback.__name__.replace("_", "-")]:
            narrowed = copy(app)
            narrowed.registered_commands = [command]
            return narrowed
    return app
