"""Options, from the table of options and from those that only commands have."""

import inspect
import re
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from ebayes.fitting.options import METHOD, POSTERIOR, READING, SAMPLER, Options
from ebayes.io.building import KEY_OF

Command = TypeVar("Command", bound=Callable[..., None])

KEEP: Options = {"keep": (bool, "", "Carry the input's other columns into the output.")}
SAVE: Options = {
    "save": (Path, "FILE", "Also save the fit, as NetCDF, for predict and the others.")
}
OUTPUT: Options = {
    "format": (
        str,
        "KIND",
        "table, csv, json, xlsx or parquet; by default the ending of -o, or else table.",
    ),
    "output": (Path, "FILE", "Write here, not to standard output."),
}
SEED: Options = {"seed": SAMPLER["seed"]}
FITTED: Options = {**METHOD, **POSTERIOR, **SEED}
OF: Options = {"of": (str, "TERM", "The groups of this grouping term, in place of the rows.")}
PLOT: Options = {"plot": (Path, "FILE", "Also draw a picture, as .png, .svg or .pdf.")}
WORKERS: Options = {
    "jobs": (int, "N", "Use so many local processes."),
    "scheduler": (str, "ADDRESS", "Use the Dask cluster with this scheduler."),
}
_NAMES: set[str] = set()
"""Those of every command."""


@cache  # most flags serve many commands
def _flag(panel: str, name: str, kind: Any, metavar: str, text: str) -> inspect.Parameter:
    names = ["--output", "-o"] if name == "output" else []
    if kind is bool and name != "positive_part":
        names = ["--" + name.replace("_", "-")]
    option = typer.Option(*names, help=text, metavar=metavar or None, rich_help_panel=panel)
    annotation = Annotated[kind | None, option]
    keyword = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, keyword, default=None, annotation=annotation)


def flags(**panels: Options) -> Callable[[Command], Command]:
    """Give a command these flags, in its `**given`. Those that were not used are None."""

    if "Data" in panels:
        panels = {"Data": panels["Data"], "File": READING} | panels

    def decorate(command: Command) -> Command:
        parameters = list(inspect.signature(command).parameters.values())[:-1]
        for panel, members in panels.items():
            parameters += [_flag(panel, name, *option) for name, option in members.items()]
        _NAMES.update(parameter.name for parameter in parameters)
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        return command

    return decorate


def with_flags(message: str, spelled: Mapping[str, Any] | None = None) -> str:
    """A message's `name=` as the flag, or as the key if it came from a model file."""

    def spell(match: re.Match[str]) -> str:
        name = KEY_OF.get(match[1], match[1])
        if name not in _NAMES or name in (spelled or {}):
            return f"the key {name}"
        return "--" + name.replace("_", "-")

    return re.sub(r"`(\w+)=`", spell, message)
