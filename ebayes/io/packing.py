"""Nested values as JSON and two flat arrays, and back. Reading them can run no code."""

import datetime
import json
from collections.abc import Mapping
from dataclasses import fields
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ebayes.stein.targets import Target

_POOLS = {"reals": np.float64, "integers": np.int64}


def as_arrays(content: Any) -> dict[str, Any]:
    """A `description` in JSON, and the pools of numbers that it points into."""
    packer = Packer()
    text = json.dumps(packer.pack(content), separators=(",", ":"))
    return {"description": np.frombuffer(text.encode(), np.uint8), **packer.pools()}


class Packer:
    """Plain values stay as they are. Any other becomes an object whose one key is its kind."""

    def __init__(self) -> None:
        self._parts: dict[str, list[Any]] = {
            name: [np.empty(0, kind)] for name, kind in _POOLS.items()
        }
        self._sizes = dict.fromkeys(_POOLS, 0)

    def pools(self) -> dict[str, Any]:
        return {name: np.concatenate(parts) for name, parts in self._parts.items()}

    def pack(self, value: Any) -> Any:
        match value:
            case None | bool() | int() | float() | str():
                return value
            case np.ndarray() if value.dtype.kind in "fiubMm":
                return {"array": self._array(value)}
            case np.ndarray():
                return {"objects": [list(value.shape), self.pack(value.ravel().tolist())]}
            case np.generic():
                timed = isinstance(value, np.datetime64 | np.timedelta64)
                return self.pack(pd.Index([value])[0] if timed else value.item())
            case list():
                return [self.pack(item) for item in value]
            case tuple():
                return {"tuple": self.pack(list(value))}
            case xr.Dataset():
                parts = (
                    {k: [list(v.dims), v.to_numpy()] for k, v in variables.items()}
                    for variables in (value.data_vars, value.coords)
                )
                return {"dataset": self.pack(list(parts))}
            case Mapping():
                return {"mapping": [[self.pack(k), self.pack(v)] for k, v in value.items()]}
            case pd.DataFrame():
                return {"table": self.pack([value.index, {name: value[name] for name in value}])}
            case pd.RangeIndex():
                return {"range": [value.start, value.stop, value.step]}
            case pd.Index():
                return {"index": self.pack(value.to_numpy())}
            case pd.Series() if isinstance(value.dtype, pd.CategoricalDtype):
                return {
                    "categories": self.pack(
                        [value.cat.codes, value.cat.categories, value.cat.ordered]
                    )
                }
            case pd.Series():
                return self.pack(value.to_numpy())
            case datetime.datetime() if value is not pd.NaT:
                zone = getattr(value.tzinfo, "key", None)
                return {"zoned": [value.isoformat(), zone]} if zone else {"time": value.isoformat()}
            case datetime.date() if value is not pd.NaT:
                return {"date": value.isoformat()}
            case datetime.timedelta():
                return {"duration": pd.Timedelta(value).value}
            case datetime.time():
                return {"clock": value.isoformat()}
            case pd.Interval():
                return {"interval": self.pack([value.left, value.right, value.closed])}
            case pd.Period():
                return {"period": [value.ordinal, value.freqstr]}
            case Decimal():
                return {"decimal": str(value)}
            case Target():
                return self.pack(
                    {field.name: getattr(value, field.name) for field in fields(value)}
                )
        if hasattr(value, "__array__") and not hasattr(value, "owner"):
            return self.pack(np.asarray(value))
        return None if value is pd.NA or value is pd.NaT else str(value)

    def _array(self, values: Any) -> list[Any]:
        pool = "reals" if values.dtype.kind == "f" else "integers"
        self._parts[pool].append(values.astype(_POOLS[pool], copy=False).ravel())
        self._sizes[pool] += values.size
        return [pool, self._sizes[pool] - values.size, list(values.shape), values.dtype.name]


def unpack(value: Any, pools: Mapping[str, Any]) -> Any:
    if isinstance(value, list):
        return [unpack(item, pools) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    content = unpack(content, pools)
    match kind:
        case "array":
            pool, start, shape, dtype = content
            return pools[pool][start : start + int(np.prod(shape))].reshape(shape).astype(dtype)
        case "objects":
            return np.fromiter(content[1], object, len(content[1])).reshape(content[0])
        case "dataset":
            return xr.Dataset(*({k: tuple(v) for k, v in part.items()} for part in content))
        case "table":
            return pd.DataFrame(content[1], content[0])
        case "range":
            return pd.RangeIndex(*content)
        case "categories":
            return pd.Categorical.from_codes(content[0], content[1], content[2])
        case "period":
            return pd.Period(ordinal=content[0], freq=content[1])
        case "interval":
            return pd.Interval(*content)
        case "zoned":
            return pd.Timestamp(content[0]).tz_convert(content[1])
    makers: dict[str, Any] = {
        "duration": pd.Timedelta,
        "clock": datetime.time.fromisoformat,
        "decimal": Decimal,
        "tuple": tuple,
        "mapping": dict,
        "index": pd.Index,
        "time": pd.Timestamp,
        "date": datetime.date.fromisoformat,
    }
    return makers[kind](content)
