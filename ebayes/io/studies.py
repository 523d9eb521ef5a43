"""A study: a table, a model for it, and how to fit that. Model files hold one in TOML."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from ebayes import datasets
from ebayes.core.model import Model
from ebayes.core.result import Fit
from ebayes.data.errors import InputError, check_choice, check_positive, listing, unknown
from ebayes.data.formula import is_formula
from ebayes.data.rows import Rows
from ebayes.fitting.by_name import run
from ebayes.fitting.options import FORMULA, READING, SECTIONS
from ebayes.io import building, output, tables
from ebayes.io.maps import read_map
from ebayes.io.model_files import as_section, read_model_file
from ebayes.io.roles import Roles
from ebayes.io.tables import Table
from ebayes.likelihoods.nulls import LEARNT
from ebayes.marginals.registry import METHODS
from ebayes.models import FAMILIES
from ebayes.records.contrasts import contrast

_OPTIONS = {
    option for methods in METHODS for method in methods.values() for option in method.options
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
    contrast: Mapping[str, Any] = field(default_factory=dict)
    targets: Mapping[str, Any] = field(default_factory=dict)
    saved: Fit | None = None
    """A saved fit stands in for the table, the model and the method."""
    mentioned: tuple[Any, ...] = ()
    """The values of all flags, which may name columns."""
    read: list[Table] = field(default_factory=list)
    """The tables that have been read so far."""
    with_incomplete: list[tuple[Model, str]] = field(default_factory=list)
    """If rows were left out of the model: one that has them all, and a note that says so."""
    to_sheet: bool = False
    """Whether the units will be written to a workbook, which holds only so many."""

    def overridden(self, given: Mapping[str, Any]) -> "Study":
        """The study with some keys replaced, and without those that they displace."""
        model, fit = dict(self.model), dict(self.fit)
        leading = [
            key
            for family in FAMILIES
            if building.leading(family) & given.keys()
            for key in building.keys(family)
        ]
        if leading:
            model = {key: model[key] for key in model if key in leading or key in building.SHARED}
        elif "formula" in given:
            model = {key: model[key] for key in model if key in (*FORMULA, *building.WITH_FORMULA)}
        for rivals, section in (
            (("se", "var", "cov", "lower", "upper", "sd", "n"), model),
            (("successes", "count", "proportion", "rate"), model),
            (("savings", "cap"), fit),
        ):
            if given.keys() & rivals:
                for key in rivals:
                    section.pop(key, None)
        if given.get("method", fit.get("method")) != fit.get("method"):
            methods = (
                methods[given["method"]] for methods in METHODS if given["method"] in methods
            )
            usable = {option for method in methods for option in method.options}
            fit = {key: fit[key] for key in fit if key in usable or key not in _OPTIONS}
        changed = {
            name: {**section, **{key: given[key] for key in SECTIONS[name] if key in given}}
            for name, section in (
                ("model", model),
                ("fit", fit),
                ("sample", self.sample),
                ("data", self.data),
            )
        }
        named = (
            v
            for k, v in given.items()
            if isinstance(v, str) and k not in {*building.SHARED, *LEARNT}
        )
        return replace(self, **changed, mentioned=(*self.mentioned, *named))  # type: ignore[arg-type]

    def fit_options(self) -> dict[str, Any]:
        """The arguments of `fit`, with a target's name replaced by the target."""
        options, target = dict(self.fit), self.fit.get("target")
        if isinstance(target, str):
            columns = self.read[0].frame if self.read else ()
            options["target"] = self.targets.get(target, building.number_or_text(target, columns))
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
        if self.saved is not None:
            if fixed := [*self.model, *self.fit.keys() - {"resamples"}]:
                raise InputError(f"{self.path} is fitted already. Leave out `{fixed[0]}=`.")
            return self.saved
        model = self.build() if model is None else model
        options = (
            self.options_for(self.fit["method"]) if "method" in self.fit else self.fit_options()
        )
        return run(model, {"progress": None} | options | more, self.sample.get("seed"))

    def other_table(self, path: Path, *numeric: str) -> Table:
        """A second file, whose form is detected afresh."""
        options = {key: self.data.get(key) for key in ("totals", "missing")}
        return self._read(path, None, options, numeric)

    def inputs(self) -> list[Path]:
        cov = None if building.is_vector(self.model) else self.model.get("cov")
        tables = [self.data if self._has_source else None, cov, self.model.get("neighbours")]
        tables += map(self._file_of, ("prior", "error_correlation"))
        return [self.path, *(self._locate(table, "data")[0] for table in tables if table)]

    @property
    def _has_source(self) -> bool:
        return bool(self.data.keys() & {"dataset", "file"})

    @property
    def source(self) -> Path:
        return self._locate(self.data, "data")[0] if self._has_source else self.path

    def table(self, *numeric: Any) -> Table:
        """`numeric` adds to the text in which columns that hold numbers may be named."""
        if self.saved is not None:
            raise InputError(f"{self.path} is a saved fit, and this needs a table. Give that.")
        name = self.data.get("dataset")
        table = self._read(self.source, name, {key: self.data.get(key) for key in READING}, numeric)
        table = replace(table, frame=self._prepare(table.frame))
        if notes := table.frame.attrs.pop("notes", ()):
            self.read[-1] = replace(self.read[-1], notes=(*table.notes, *notes))
        output.check_sheet(len(table.frame) * self.to_sheet)
        return table

    def _read(self, path: Path, name: str | None, options: Any, numeric: tuple[Any, ...]) -> Table:
        others = {"unit", "by", "category", "neighbours", "family", "link", "truncated"} | LEARNT
        given_roles = {key: v for key, v in self.model.items() if key not in others}
        values = [
            *self.fit.values(),
            self.targets,
            self.contrast,
            self.data.get("rows"),
            self.data.get("columns"),
        ]
        given_roles = given_roles or {"estimate": "estimate", "se": "se"}
        texts = list(_texts([given_roles, values, numeric]))
        bars = r"(?:(?<=\|)|(?<=spatial\())[^()|]*(?=\))"
        grouping = " ".join(
            bar for text in filter(is_formula, texts) for bar in re.findall(bars, text)
        )
        texts = [re.sub(bars, "", text) if is_formula(text) else text for text in texts]
        named = building.as_names(
            given_roles | next((v for v in numeric if isinstance(v, dict)), {})
        )
        formulas = "\n".join(filter(is_formula, texts))
        labels = tuple(_texts([self.model.get(key) for key in ("unit", "by", "category")]))
        labels += tuple(name.strip("`") for name in re.findall(r"`[^`]+`|\w+", grouping))
        named.pop("prior", None)
        named |= building.outcome_role(self.model)
        roles = Roles("\n".join(texts), named, formulas, labels)
        table = tables.read(path, roles, name, **options)
        self.read.append(table)
        return table

    @property
    def partitioned(self) -> bool:
        return self.saved.model.partitions is not None if self.saved else self.source.is_dir()

    def in_parts(self) -> Any:
        """The model for a folder of Parquet files, which stays on disk."""
        if extra := self.data.keys() - {"file"}:
            raise InputError(f"`{min(extra)}=` does not go with a folder. Leave it out.")
        return building.build_in_parts(self.model, self.source)

    def build(self, table: Table | None = None) -> Model:
        if self.saved is not None:
            return self.saved.model
        table = table or self.table(self.mentioned)
        lacking = building.incomplete_rows(self.model, table, self.data.get("skip_incomplete"))
        if lacking.any():
            whole = building.build(building.without_covariates(self.model), table, self._covariance)
            note = (
                f"{table.frame.attrs['source']}: left out of the fit for a missing covariate, and "
                f"so without an estimate: row {listing(table.frame.index[lacking], 10)}."
            )
            self.with_incomplete[:] = [(whole, note)]
            table = replace(table, frame=table.frame[~lacking])
        given = dict(self.model)
        if "neighbours" in given:
            given["neighbours"] = read_map(*self._locate(given["neighbours"], "neighbours"))
        if (path := self._file_of("prior")) is not None:
            from ebayes.io.saved import load

            given["prior"] = load(path)
        if (path := self._file_of("error_correlation")) is not None:
            matrix = tables.read(path, Roles(), None, header=1, totals="keep")
            given["error_correlation"] = building.square(matrix, 1.0, True)
        return building.build(given, table, self._covariance)

    def _file_of(self, key: str) -> Path | None:
        """That of a key which takes either a word or a file."""
        value = self.model.get(key)
        if (
            value is None
            or not isinstance(value, str | Path)
            or re.fullmatch(r"[\w-]+", str(value))
        ):
            return None
        return self._locate(value, key)[0]

    def _locate(self, table: Any, section: str) -> tuple[Path, str | None]:
        """The file of a table, and its name in messages if that is not its path."""
        if isinstance(table, Path):
            return table, None
        table = {"file": table} if isinstance(table, str) else table
        keys = table.keys() & {"dataset", "file"} if isinstance(table, Mapping) else set()
        if len(keys) != 1 or not isinstance(table[min(keys)], str):
            raise InputError(f"{self.path}: {section} needs either a file or a dataset, in quotes.")
        if "dataset" in table:
            name = check_choice("data set", table["dataset"], datasets.CREDITS)
            return Path(datasets.__file__).with_name(f"{name}.csv"), name
        path = self.path.parent / table["file"]
        return path if path.exists() else self.path.parent / table["file"].replace("\\", "/"), None

    def _prepare(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The rows that the study keeps, with the columns that it adds."""

        def rows() -> Rows:
            return Rows(frame, frame.index, {}, source=str(self.path))

        if "rows" in self.data:
            frame = frame[rows().condition("rows", self.data["rows"])].copy()
        for name, value in as_section(
            self.data.get("columns", {}), self.path, "data.columns"
        ).items():
            frame[name] = rows().series(name, value).to_numpy()
        if self.contrast:
            contrasts = contrast(frame, **self.contrast)
            frame = frame.assign(
                **{name: contrasts[name].to_numpy() for name in ("estimate", "se")}
            )
            frame.attrs["notes"] = contrasts.attrs["warnings"]
        return frame

    def _covariance(self) -> tuple[Table, float]:
        """The table, and the number of samples that it is to be divided by."""
        table, samples = self.model["cov"], 1.0
        path, name = self._locate(table, "cov")
        if isinstance(table, Mapping):
            for key in table:
                check_choice("key", key, ("dataset", "file", "samples"), f"{self.path}, cov")
            samples = check_positive("samples", table.get("samples", 1))
        return tables.read(path, Roles(), name, header=1, totals="keep"), samples


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, Mapping | list | tuple):
        for part in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(part)
    elif value is not None:
        yield str(value)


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
    if path.is_file():
        with suppress(OSError), path.open("rb") as file:  # reading the table reports this
            start = file.read(64)
            if start[:4] == b"\x89HDF" or b"ebayes-fit.nc" in start or path.suffix == ".nc":
                from ebayes.io.saved import load

                return Study(path, saved=load(path))
    is_model = path.name.lower().endswith((".toml", ".toml.txt"))  # Notepad adds that ending
    return Study(path, **read_model_file(path)) if is_model else Study(path)


def bundled() -> dict[str, Path]:
    """A wheel carries the model files with the data sets; a source tree has them at its top."""
    package = Path(datasets.__file__).parent
    folder = (
        package / "studies" if (package / "studies").is_dir() else package.parents[1] / "models"
    )
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}
