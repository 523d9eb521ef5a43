"""The application with all its commands, in the order of `--help`."""

from copy import copy
from importlib import import_module

import typer

from ebayes.cli.app import app

for _module in ("fitting", "inferring", "deciding", "checking", "resampling", "records"):
    import_module(f"ebayes.cli.{_module}")

__all__ = ["COMMANDS", "app", "app_for"]

COMMANDS = {
    command.callback.__name__.replace("_", "-"): command
    for command in app.registered_commands
    if command.callback is not None
}


def app_for(arguments: list[str]) -> typer.Typer:
    """The application with only the command that `arguments` name, or all if they name none.

    Typer builds the flags of all commands before it runs one, which takes longer than a small fit.
    """
    if not arguments or arguments[0] not in COMMANDS:
        return app
    narrowed = copy(app)
    narrowed.registered_commands = [COMMANDS[arguments[0]]]
    return narrowed
