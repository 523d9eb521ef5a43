"""What makes two labels one, and what makes them nearly so."""

import datetime
import re
import unicodedata
from collections import Counter
from decimal import Decimal
from itertools import islice
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from ebayes.data.errors import listing
from ebayes.numerics.arrays import Positions

# Programs write a whole number as 7.0, and a date with the time of its midnight.
_PADDED = r"^(-?[0-9]+)\.0+$|^([0-9]{4}-[0-9]{2}-[0-9]{2})[ T]00:00:00(?:Z|[+-][0-9:]{5})?$"
_STOPS = ".,;:\t"
_FEW = 200  # so many labels are compared in less time than Arrow takes to start


def label_text(label: Any) -> str:
    """Two labels are one if this is the same: 7, 7.0 and "7"; or a date and "2024-03-31"."""
    if isinstance(label, float | np.floating | Decimal) and float(label).is_integer():
        return str(int(label))
    if isinstance(label, datetime.datetime | np.datetime64) and not pd.isna(label):
        time = pd.Timestamp(label)
        return str(time.date() if time.time() == datetime.time() else time)
    return str(label)


def label_texts(labels: Any) -> "pd.Index[str]":
    index = as_index(labels)
    if index.dtype.kind in "iub" or index.inferred_type == "string":
        return index.astype(str)
    return pd.Index([*map(label_text, index)], dtype=str)


def as_index(labels: Any) -> "pd.Index[Any]":
    if isinstance(labels, pd.MultiIndex):
        return pd.Index([tuple(map(label_text, label)) for label in labels], tupleize_cols=False)
    index: pd.Index[Any] = pd.Index(labels, tupleize_cols=False)
    return pd.Index(np.asarray(index)) if isinstance(index, pd.CategoricalIndex) else index


def spelling(label: Any) -> str:
    """Without case, spaces, leading zeros and a final stop. Near misses have the same."""
    text = "".join(unicodedata.normalize("NFKC", _unpadded(label_text(label))).casefold().split())
    return re.sub(r"^0+(?=\d)", "", text).rstrip(_STOPS) or text


def _unpadded(text: str) -> str:
    return re.sub(_PADDED, r"\1\2", text)


def factorized(values: Any) -> tuple[Positions, "pd.Index[Any]"]:
    """Each value's number, or -1 if it is missing; and the labels, as they first appear."""
    if str(getattr(values, "dtype", "")) == "str":  # the type that pandas 3 would infer anyway
        codes, texts = getattr(values, "array", values).factorize()
        return codes, pd.Index(texts, copy=False)
    codes, distinct = pd.factorize(values, size_hint=1024)  # a table for all rows is slow to clear
    labels = pd.Index(np.asarray(distinct), tupleize_cols=False)
    if labels.dtype != object or labels.inferred_type == "string":
        return codes, labels
    plain = (str, Number, Decimal, datetime.date, np.generic)
    texts = as_index([label_text(label) if isinstance(label, plain) else label for label in labels])
    return np.r_[texts.factorize()[0], -1][codes], labels[~texts.duplicated()]


def positions(known: Any, wanted: Any) -> Positions:
    """Where each of the `wanted` labels is among the `known`, or -1."""
    known, wanted = as_index(known), as_index(wanted)
    kinds = {known.dtype.kind, wanted.dtype.kind}
    if kinds <= {*"fiub"}:
        common = float if "b" in kinds else None
        return _first_among(*(pd.Index(side, dtype=common) for side in (known, wanted)))
    at = _first_among(known, wanted) if known.dtype == wanted.dtype else np.full(len(wanted), -1)
    for reading in (label_texts, _unpadded_texts):
        if len(absent := np.flatnonzero(at < 0)):
            at[absent] = _first_among(reading(known), reading(wanted[absent]))
    return at


def _unpadded_texts(labels: "pd.Index[Any]") -> "pd.Index[str]":
    return label_texts(labels).str.replace(_PADDED, r"\1\2", regex=True)


def _first_among(known: "pd.Index[Any]", wanted: "pd.Index[Any]") -> Positions:
    if known.is_unique:
        return known.get_indexer(wanted)
    first = np.flatnonzero(~known.duplicated())
    return np.asarray(np.r_[first, -1][known[first].get_indexer(wanted)])


def near_misses(known: Any, absent: Any) -> dict[Any, Any]:
    """For each absent label that is spelled nearly as a known one, that one.

    Known labels that differ as little from each other show that such differences are meant.
    """
    if not len(absent):
        return {}
    known = as_index(known).unique()
    spellings = [*map(spelling, known)]
    times = Counter(spellings)
    only = {text: label for text, label in zip(spellings, known, strict=True) if times[text] == 1}
    return {label: only[text] for label in absent if (text := spelling(label)) in only}


def joint_codes(first: pd.DataFrame, second: pd.DataFrame) -> tuple[Positions, Positions]:
    """A number for each row of two tables of labels, which is the same where all labels are."""
    codes = np.zeros(len(first) + len(second), np.intp)
    for name in first:
        (ours, known), (theirs, wanted) = (factorized(table[name]) for table in (first, second))
        at = positions(known, wanted)
        at[at < 0] = len(known) + np.flatnonzero(at < 0)
        codes = pd.factorize(codes * (len(known) + len(wanted)) + np.r_[ours, at[theirs]])[0]
    return codes[: len(first)], codes[len(first) :]


def _are_plainly_apart(labels: list[Any]) -> bool:
    """Whether they are in ASCII, and differ even without their case, spaces and endings."""
    texts = [*map(str, labels)]
    bare = {text.lower().replace(" ", "").rstrip(_STOPS).removesuffix(".0") for text in texts}
    return len(bare) == len(texts) and "".join(texts).isascii()


def spelled_alike(values: Any, what: str) -> tuple[str, ...]:
    """A note on text that differs only in case, spaces, a full stop or how accents are coded."""
    if values is None or values.dtype.kind != "O":
        return ()
    if values.dtype == "category" and values.dtype.categories.dtype.kind != "O":
        return ()
    if len(values) <= _FEW and _are_plainly_apart(np.asarray(values).tolist()):
        return ()
    import pyarrow as pa
    import pyarrow.compute as pc

    try:
        text = pa.array(values.astype(object) if values.dtype == "category" else values)
    except (pa.ArrowException, OverflowError, UnicodeError):  # labels of several types
        return ()
    if not (pa.types.is_string(text.type) or pa.types.is_large_string(text.type)):
        return ()
    plain = text if pc.all(pc.string_is_ascii(text)).as_py() else pc.utf8_normalize(text, "NFKC")
    plain = pc.utf8_rtrim(pc.replace_substring(pc.utf8_lower(plain), " ", ""), _STOPS)
    if pc.any(pc.ends_with(plain, ".0")).as_py():
        plain = pc.replace_substring_regex(plain, r"^(-?[0-9]+)\.0$", r"\1")
    if plain.equals(text) or (count := len(plain.unique())) == len(text):
        return ()
    if count == len(text.unique()):
        return ()
    pairs = pd.DataFrame({"text": text.to_pylist(), "plain": plain.to_pylist()}).drop_duplicates()
    twice = pairs[pairs["plain"].duplicated(keep=False)].groupby("plain", sort=False)["text"]
    sets = [list(map(repr, spellings)) for _, spellings in islice(twice, 4)]
    names = [f"{listing(spellings[:-1], 5)} and {spellings[-1]}" for spellings in sets]
    also = "".join(f"; so are {more}" for more in names[1:])
    return (f"{names[0]} are separate {what}{also}. If they are one, spell them alike.",)
