"""Fits as NetCDF files. docs/files.md describes the format."""

import hashlib
import io
import json
import mmap
import sys
from contextlib import AbstractContextManager, nullcontext
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ebayes.bayes import compat
from ebayes.core.files import replacing
from ebayes.core.frozen import frozen
from ebayes.core.progress import shows
from ebayes.core.result import Fit, Internal
from ebayes.data.errors import InputError
from ebayes.fitting.pieces import PartitionedFit
from ebayes.io import draws, format_1, format_2, saved_parts, states
from ebayes.io.heaps import check_heaps
from ebayes.io.packing import as_arrays, unpack
from ebayes.marginals.registry import join

FORMAT = 3
_PLAIN = ("method", "log_marginal", "boundary", "converged", "warnings", "level", "interval")


@shows("Saving")
def save(fit: Fit, path: Path) -> None:
    if isinstance(fit, PartitionedFit):
        saved_parts.save(fit, _as_file(fit.head, path), path)
        return
    made = _as_file(fit, path)
    with replacing(path) as draft:
        draft.write_bytes(made)


def _as_text(labels: Any) -> Any:
    """NumPy would take a label of several parts for a row."""
    return np.array([*map(str, labels)], str) if labels.dtype == object else labels.astype(str)


def _as_file(fit: Fit, path: Path) -> bytes:
    from ebayes import __version__

    groups = {} if fit.idata is None else compat.groups(fit.idata)
    content = {name: getattr(fit, name) for name in (*_PLAIN, "prior", "diagnostics")} | {
        "model": states.model_state(fit.model),
        "posterior": states.state_of(fit.internal.posterior),
        "summary": dict(fit.internal.summary),
        "options": fit.internal.options,
        "draws": draws.outline(groups),
    }
    parts = as_arrays(content)
    state = xr.Dataset({name: (f"{name}_entry", values) for name, values in parts.items()})
    # The top group is for other programs, which can read the table without knowing the rest.
    labels = {name: (v.dims, _as_text(v.to_numpy())) for name, v in fit.units.coords.items()}
    top = fit.units.assign_coords(labels).assign_attrs(
        ebayes_format=FORMAT,
        ebayes_version=__version__,
        method=fit.method,
        sha256=_digest(parts | draws.numbers(groups)),
    )
    # Made in memory: HDF5 does not survive a full disk, and only what opens again is written.
    made = io.BytesIO()
    try:
        with _without_cluster():
            top.to_netcdf(made, engine="h5netcdf")
            encoding = {"description": {"zlib": True}}
            state.to_netcdf(made, mode="a", group="state", engine="h5netcdf", encoding=encoding)
            draws.write(groups, top, made)
        again = _read(made, made.seek(0, io.SEEK_END), path)
        if len(again.prior) != len(fit.prior) or again.model.design.names != fit.model.design.names:
            raise ValueError("its groups or categories would not be the same")
    except Exception as error:  # whatever stops it, the file would be of no use
        raise InputError(
            f"{path} was not saved, since it could not be opened again ({error}). Give labels and "
            "covariates as plain numbers, text or dates, and fit again."
        ) from None
    return made.getvalue()


def _without_cluster() -> AbstractContextManager[Any]:
    """Under a Dask client, xarray would ask the cluster to lock a file that is only in memory."""
    dask = sys.modules.get("dask.config")
    return dask.set(scheduler="threads") if dask else nullcontext()


@shows("Loading")
def load(path: str | PathLike[str]) -> Fit:
    """A fit that `Fit.save` wrote, with this release or an earlier one."""
    path = Path(path)
    if not path.is_file():
        raise InputError(f"{path}: there is no such file. Check the path.")
    try:
        if saved_parts.holds_a_fit(path):
            check_heaps(head := saved_parts.head_of(path))
            return saved_parts.load(_read(io.BytesIO(head), len(head), path), path)
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as whole:
            check_heaps(whole)
        return _read(path, path.stat().st_size, path)
    except InputError:
        raise
    except Exception:  # a damaged file can fail anywhere in the libraries that read it
        raise InputError(
            f"{path} is damaged, or is not a saved fit. Copy or save it again."
        ) from None


def _read(source: Any, size: int, path: Path) -> Fit:
    import h5netcdf
    import h5py

    with h5py.File(source, "r") as plain:  # h5netcdf cannot close a file that fails as it opens
        dict(plain.attrs)
    with h5netcdf.File(source, "r") as file:
        version, digest = int(file.attrs["ebayes_format"]), file.attrs.get("sha256")
        if version > FORMAT:
            raise InputError(
                f"{path} was saved by ebayes {file.attrs['ebayes_version']} in format {version}, "
                f"and this release reads up to format {FORMAT}. Upgrade ebayes."
            )
        stored = (v for group in file.groups.values() for v in group.variables.values())
        if sum(np.prod(v.shape) for v in stored) > 1100 * size:
            raise ValueError("more data than the file can hold")
        parts = {k: file["state"].variables[k][...] for k in ("description", "reals", "integers")}
        content = json.loads(parts["description"].tobytes())
        outline = dict(content["mapping"]).get("draws", {"mapping": []})
        groups = draws.read(unpack(outline, parts), file)
    if _digest(parts | draws.numbers(groups)) != digest:
        raise ValueError("wrong checksum")
    content = unpack(content, parts)
    groups = content.get("idata") or groups  # some files hold their draws in the description
    if version == 1:
        normal = content["model"]["family"].endswith("Normal")
        content["posterior"] = format_1.upgraded(content["posterior"], normal)
    if version <= 2:
        content = format_2.upgraded(content)
    model, options = states.restore_model(content["model"]), content["options"]
    posterior = states.restore_posterior(content["posterior"], join(model), options.get("target"))
    return Fit(
        **{name: content[name] for name in _PLAIN},
        model=model,
        prior=frozen(content["prior"]),
        diagnostics=frozen(content["diagnostics"]),
        idata=compat.container(groups) if groups else None,
        internal=Internal(posterior, content["summary"], options),
    )


def _digest(parts: dict[str, Any]) -> str:
    digest = hashlib.sha256()
    for values in parts.values():
        digest.update(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).data)
    return digest.hexdigest()
