"""A fit of partitioned data as a ZIP archive, which is written and read a partition at a time."""

import io
import json
import zipfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ebayes.core.files import replacing
from ebayes.core.result import Fit
from ebayes.core.workers import Workers
from ebayes.data.errors import InputError
from ebayes.data.partitions import need_dask
from ebayes.fitting import pieces
from ebayes.fitting.passes import Passes, deferred
from ebayes.fitting.pieces import PartitionedFit, Pieces
from ebayes.io import states
from ebayes.io.packing import as_arrays, unpack
from ebayes.marginals.registry import join
from ebayes.posteriors.grouped import GroupedPosterior

_HEAD, _OUTLINE = "ebayes-fit.nc", "outline.npz"


def holds_a_fit(path: Path) -> bool:
    with path.open("rb") as file:
        return _HEAD.encode() in file.read(64)


def head_of(path: Path) -> bytes:
    return _member(path, _HEAD)


def save(fit: PartitionedFit, head: bytes, path: Path) -> None:
    pieces = fit.pieces
    outline = {"empty": pieces.empty, "divisions": pieces.divisions, "homes": pieces.homes}
    with replacing(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        archive.writestr(_HEAD, head)
        archive.writestr(_OUTLINE, _packed(outline | {"prior": fit.model.prior.name}))
        for number, packed in enumerate(pieces.fits.then(_piece_packed).in_turn("Saving")):
            archive.writestr(f"{number}.npz", packed)


def load(head: Fit, path: Path) -> PartitionedFit:
    need_dask(f"{path}: a fit of partitioned data")
    outline = _unpacked(_member(path, _OUTLINE))
    with zipfile.ZipFile(path) as archive:
        if archive.testzip():
            raise ValueError("wrong checksum")
        members = archive.infolist()[2:]
    prior = states.prior_named(type(head.model.likelihood), outline.pop("prior"))
    light = pieces.light(head, prior)
    parts = [deferred(partial(_piece, light, path.resolve(), m.filename, m.CRC)) for m in members]
    return PartitionedFit.of(head, Pieces(Passes(parts, Workers()), **outline), prior)


def _piece_packed(fit: Fit) -> bytes:
    content = {"frame": fit.model.rows.frame}
    if isinstance(posterior := fit.internal.posterior, GroupedPosterior):
        content["groups"] = states.state_of(replace(posterior, pooled=None))
    return _packed(content)


def _piece(head: Fit, path: Path, name: str, checksum: int) -> Fit:
    content = _unpacked(_member(path, name, checksum))
    if "groups" not in content:
        return pieces.under_one_prior(head, content["frame"])
    model = pieces.model_of(head.model, content["frame"])
    by_group = states.restore_groups(
        content["groups"], join(model), head.internal.options.get("target")
    )
    return pieces.piece(
        head, model, GroupedPosterior.of(model.rows, by_group, head.internal.posterior)
    )


def _member(path: Path, name: str, checksum: int | None = None) -> bytes:
    try:
        with zipfile.ZipFile(path) as archive:
            entry = archive.getinfo(name)
            if entry.compress_type == zipfile.ZIP_STORED and checksum in (None, entry.CRC):
                return archive.read(name)
    except (OSError, KeyError, zipfile.BadZipFile):
        pass
    raise InputError(f"{path} is damaged, or has changed since it was opened. Load it again.")


def _packed(content: Any) -> bytes:
    np.savez(made := io.BytesIO(), **as_arrays(content))
    return made.getvalue()


def _unpacked(packed: bytes) -> Any:
    parts = dict(np.load(io.BytesIO(packed), allow_pickle=False))
    return unpack(json.loads(parts["description"].tobytes()), parts)
