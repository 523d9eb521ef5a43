"""Prints each dependency pinned to its lower bound, for `make lowest`."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in (*project["dependencies"], *project["optional-dependencies"]["dask"]):
    name, bound = requirement.split(">=")
    print(f"{name.partition('[')[0]}=={bound}")
