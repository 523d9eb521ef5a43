"""A study: a table, a model for it, and how to fit that. Model files hold one in TOML."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ebayes import datasets
from ebayes.bayes.methods import run
from ebayes.core import expressions
from ebayes.core.errors import InputError, check_choice, check_positive, listing, unknown
from ebayes.core.formula import is_formula
from ebayes.core.model import Model
from ebayes.core.result import Fit
from ebayes.core.rows import Rows, names_columns
from ebayes.families import FAMILIES
from ebayes.families.fitting import options_of
from ebayes.io.tables import Table, read_cells, read_text, source_name, typed

KEY_OF = {"y": "estimate", "counts": "count"}
"""A constructor's argument as a model file or a flag calls it, where the two differ."""

_SHARED = ("unit", "by", "category", "mean", "prior")
_OPTIONS = {"grid"} | {
    o for family in FAMILIES for m in family.methods().values() for o in options_of(m)
}


def _keys(family: type[Model]) -> list[str]:
    return [KEY_OF.get(name, name) for name in (*family.arguments, *family.extras, *family.layout)]


SECTIONS = {
    "data": ["dataset", "file", "rows", "columns"],
    "model": [*dict.fromkeys([*(key for family in FAMILIES for key in _keys(family)), *_SHARED])],
    "fit": ["method", "level", "interval", "resamples", "hyperprior", *sorted(_OPTIONS)],
    "sample": ["form", "draws", "tune", "chains", "seed", "target_accept", "hyperprior"],
}


@dataclass(frozen=True)
class Study:
    path: Path
    """The model file, or the table itself."""
    title: str | None = None
    data: Mapping[str, Any] = field(default_factory=dict)
    model: Mapping[str, Any] = field(default_factory=dict)
    fit: Mapping[str, Any] = field(default_factory=dict)
    sample: Mapping[str, Any] = field(default_factory=dict)
    targets: Mapping[str, Any] = field(default_factory=dict)

    def overridden(self, given: Mapping[str, Any]) -> "Study":
        """The study with some keys replaced, and without those that they displace."""
        model, fit = dict(self.model), dict(self.fit)
        own = [key for family in FAMILIES if _keys(family)[0] in given for key in _keys(family)]
        if own:
            model = {key: model[key] for key in model if key in own or key in _SHARED}
        for rivals, section in ((("se", "var", "cov"), model), (("savings", "cap"), fit)):
            if given.keys() & rivals:
                for key in rivals:
                    section.pop(key, None)
        if given.get("method", fit.get("method")) != fit.get("method"):
            methods = (family.methods().get(given["method"]) for family in FAMILIES)
            usable = {option for method in methods if method for option in options_of(method)}
            usable |= {"grid"} if given["method"] == "ml" else set()
            fit = {key: fit[key] for key in fit if key in usable or key not in _OPTIONS}
        changed = {
            name: {**section, **{key: given[key] for key in SECTIONS[name] if key in given}}
            for name, section in (("model", model), ("fit", fit), ("sample", self.sample))
        }
        return replace(self, model=changed["model"], fit=changed["fit"], sample=changed["sample"])

    def fit_options(self) -> dict[str, Any]:
        """The arguments of `fit`, with a target's name replaced by the target."""
        options, target = dict(self.fit), self.fit.get("target")
        if isinstance(target, str):
            options["target"] = self.targets.get(target, number_or_text(target))
        return options

    def point_options(self) -> dict[str, Any]:
        """Those that bear on the estimates alone."""
        return {k: v for k, v in self.fit_options().items() if k not in ("level", "interval")}

    def options_for(self, method: str) -> dict[str, Any]:
        """The study's options, as far as a method takes them."""
        options = self.overridden({"method": method}).fit_options()
        if method in ("quadrature", "pymc", "pymc-exact"):
            options |= {key: self.sample[key] for key in self.sample.keys() & {"hyperprior"}}
            sampler = {k: v for k, v in self.sample.items() if k not in ("seed", "form")}
            return options | (sampler if method != "quadrature" else {})
        return options

    def fitted(self, model: Model | None = None, **more: Any) -> Fit:
        model = self.build() if model is None else model
        options = (
            self.options_for(self.fit["method"]) if "method" in self.fit else self.fit_options()
        )
        return run(model, {"progress": None} | options | more, self.sample.get("seed"))

    def other_table(self, path: Path) -> Table:
        """A second file, read as the study's own is."""
        cells = read_cells(path)
        return Table(typed(cells), cells)

    def inputs(self) -> list[Path]:
        tables = [self.data, None if self.is_vector else self.model.get("cov")]
        return [self.path, *(self._locate(table, "data")[0] for table in tables if table)]

    @property
    def is_vector(self) -> bool:
        firsts = (self.model.get(_keys(family)[0]) for family in FAMILIES)
        return "category" in self.model or any(map(_lists_columns, firsts))

    def table(self) -> Table:
        path, name = self._locate(self.data, "data") if self.data else (self.path, None)
        cells = read_cells(path, name)
        return Table(self._prepare(typed(cells)), cells)

    def build(self, table: Table | None = None) -> Model:
        table = table or self.table()
        named = self.model.keys() & {_keys(family)[0] for family in FAMILIES}
        if not named and {"estimate", "se"} <= set(table.frame):  # as `summarize` writes them
            found = {key: key for key in ("estimate", "se", "unit") if key in table.frame}
            if "df" in table.frame and table.frame["df"].nunique() == 1:
                found["df"] = table.frame["df"].max()
            return replace(self, model=found | dict(self.model)).build(table)
        frame, arguments = table.frame, dict(self.model)
        family = self._family(frame)
        for key in arguments.keys() & {"unit", "by"}:
            arguments[key] = table.labels(arguments[key])
        if isinstance(category := arguments.get("category"), str) and category in table.cells:
            frame[category] = table.labels(category)
        mean = arguments.get("mean")
        if isinstance(mean, str) and not is_formula(mean) and mean not in frame.columns:
            arguments["mean"] = number_or_text(mean)
        if self.is_vector and isinstance(arguments.get("cov"), Path):
            arguments["cov"] = [name.strip() for name in str(arguments["cov"]).split(",")]
        elif "cov" in arguments and not self.is_vector:
            arguments["cov"] = self._covariance(arguments["cov"], arguments.get("unit"))
        argument_of = {key: argument for argument, key in KEY_OF.items()}
        constructor: Any = family
        model: Model = constructor(
            **{argument_of.get(k, k): v for k, v in arguments.items()}, data=frame
        )
        return model

    def _family(self, frame: pd.DataFrame) -> type[Model]:
        place = source_name(self.path)
        found = [family for family in FAMILIES if _keys(family)[0] in self.model]
        if self.is_vector and found and not any("category" in f.layout for f in found):
            raise InputError(f"{place}: counts have no vector model. Use `by=` for the categories.")
        found = [family for family in found if ("category" in family.layout) == self.is_vector]
        if len(found) != 1:
            raise InputError(
                f"{place}: say which columns hold the data, in one of three ways: `y=` with `se=` "
                "or `var=`; `successes=` with `trials=`; or `counts=`, with `exposure=` if there "
                f"is one. The columns are: {listing(frame.columns, 30)}."
            )
        own = _keys(found[0])
        for key in self.model:
            if key not in own and key not in _SHARED:
                raise InputError(f"{place}: `{key}=` does not go with `{own[0]}=`. Leave it out.")
        if "successes" in self.model and "trials" not in self.model:
            raise InputError(f"{place}: the successes need their trials. Give `trials=`.")
        return found[0]

    def _locate(self, table: Any, section: str) -> tuple[Path, str | None]:
        """The file of a table, and its name in messages if that is not its path."""
        if isinstance(table, Path):
            return table, None
        table = {"file": table} if isinstance(table, str) else table
        keys = table.keys() & {"dataset", "file"} if isinstance(table, Mapping) else set()
        if len(keys) != 1 or not isinstance(table[min(keys)], str):
            raise InputError(f"{self.path}: {section} needs either a file or a dataset, in quotes.")
        if "dataset" in table:
            return datasets._path(table["dataset"]), table["dataset"]
        return self.path.parent / table["file"], None

    def _prepare(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The rows that the study keeps, with the columns that it adds."""

        def rows() -> Rows:
            return Rows(frame, frame.index, {}, source=str(self.path))

        if "rows" in self.data:
            frame = frame[rows().condition("rows", self.data["rows"])].copy()
        for name, value in _table(self.data.get("columns", {}), self.path, "data.columns").items():
            frame[name] = rows().series(name, value).to_numpy()
        return frame

    def _covariance(self, table: Any, labels: Any) -> Any:
        """A square table, perhaps with labels in its first column, over its number of samples."""
        cells, samples = read_cells(*self._locate(table, "cov")), 1.0
        if isinstance(table, Mapping):
            for key in table:
                check_choice("key", key, ("dataset", "file", "samples"), f"{self.path}, cov")
            samples = check_positive("samples", table.get("samples", 1))
        rows = Rows(typed(cells), cells.index, {}, source=cells.attrs["source"])
        labelled = cells.shape[1] == len(cells) + 1
        columns = cells.columns[labelled:]
        matrix = np.column_stack([rows.numbers("cov", name) for name in columns]) / samples
        if labels is None or matrix.shape[0] != matrix.shape[1]:
            return matrix
        return pd.DataFrame(matrix, cells.iloc[:, 0].str.strip() if labelled else columns, columns)


def open_study(name: str) -> Study:
    """A table, a model file, or a bundled study, in that order of preference."""
    path, studies = Path(name), bundled()
    if name != "-" and (not path.exists() or (path.is_dir() and name in studies)):
        if name not in studies:
            near = [] if path.suffix or len(path.parts) > 1 else studies
            raise (
                unknown("file or bundled study", name, near)
                if near
                else InputError(f"{name}: there is no such file. Check the path.")
            )
        path = studies[name]
    return _read_model_file(path) if path.suffix.lower() == ".toml" else Study(path)


def bundled() -> dict[str, Path]:
    """A wheel carries the model files with the data sets; a source tree has them at its top."""
    package = Path(datasets.__file__).parent
    folder = (
        package / "studies" if (package / "studies").is_dir() else package.parents[1] / "models"
    )
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def _read_model_file(path: Path) -> Study:
    try:
        content = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: {error}. Correct the TOML there; text needs quotes.") from None
    for name, section in content.items():
        check_choice("section", name, ["title", *SECTIONS, "targets"], str(path))
        if name != "title":
            for key in _table(section, path, name):
                if name in SECTIONS:
                    check_choice("key", key, SECTIONS[name], f"{path}, [{name}]")
    if not content.get("data"):
        raise InputError(f"{path}: add a [data] section, with a file or a dataset.")
    if not isinstance(content.get("title", ""), str):
        raise InputError(f"{path}: the title must be text. Put it in quotes.")
    return Study(path, **content)


def _table(value: Any, path: Path, name: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{path}: {name} must be a section. Start it with the line [{name}].")
    return value


def _lists_columns(value: Any) -> bool:
    return isinstance(value, list) and names_columns(value)


def number_or_text(text: str) -> float | str:
    return float(text) if expressions.is_number(text) else text
