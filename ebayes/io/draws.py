"""A saved fit's draws, as the groups of its NetCDF file in which ArviZ looks for them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr


def outline(groups: Mapping[str, xr.Dataset]) -> dict[str, Any]:
    """All but the numbers. It keeps the labels as they were, where NetCDF would make them text."""
    return {
        group: {
            "coords": xr.Dataset(coords=dataset.coords),
            "variables": {k: [list(v.dims), v.dtype.name, v.attrs] for k, v in dataset.items()},
        }
        for group, dataset in groups.items()
    }


def numbers(groups: Mapping[str, xr.Dataset]) -> dict[str, Any]:
    return {
        f"{group}/{k}": v.to_numpy()
        for group, dataset in groups.items()
        for k, v in dataset.items()
    }


def write(groups: Mapping[str, xr.Dataset], top: xr.Dataset, target: Any) -> None:
    """A group's labels must agree with those of the same dimension in the `top` group."""
    for group, dataset in groups.items():
        labels = {
            name: top[name].to_numpy() if name in top.dims else [*map(str, values.to_numpy())]
            for name, values in dataset.coords.items()
            if name in top.dims or values.dtype.kind not in "iuf"
        }
        dataset.assign_coords(labels).to_netcdf(target, mode="a", group=group, engine="h5netcdf")


def read(outlines: Mapping[str, Any], file: Any) -> dict[str, xr.Dataset]:
    return {
        group: xr.Dataset(
            {
                name: (dims, np.asarray(file[group].variables[name][...], dtype), attrs)
                for name, (dims, dtype, attrs) in outline["variables"].items()
            },
            outline["coords"].coords,
        )
        for group, outline in outlines.items()
    }
