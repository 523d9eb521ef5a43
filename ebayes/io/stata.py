"""Stata's files, whose numbers may have labels."""

import io
import re

import numpy as np
import pandas as pd

from ebayes.data import limits
from ebayes.data.errors import InputError, listing
from ebayes.io.roles import Roles

_START = re.compile(rb"<stata_dta>|[\x69\x6c\x6e\x6f\x71-\x73][\x01\x02]\x01\x00")


def is_stata(raw: bytes) -> bool:
    return bool(_START.match(raw))


def read(raw: bytes, name: str, roles: Roles) -> tuple[pd.DataFrame, list[str]]:
    """A column all of whose values have labels holds categories, unless it is needed as numbers."""
    try:
        frame = pd.read_stata(io.BytesIO(raw), convert_categoricals=False)
    except Exception:  # a damaged file can fail anywhere in the reader
        raise InputError(f"{name} is a damaged Stata file. Save it again.") from None
    limits.check(name, frame.shape[1], limits.COLUMNS, "columns", "Delete some.")
    try:
        labelled, notes = pd.read_stata(io.BytesIO(raw)), []
    except (ValueError, LookupError):
        labelled = frame
        notes = [f"{name}: two values have one label, so all columns are read as their codes."]
    for title in labelled.select_dtypes("category").columns:
        categories = labelled[title].cat.categories
        words = [label for label in categories if isinstance(label, str)]
        if len(words) == len(categories) and not roles.plays(title, roles.named):
            frame[title] = labelled[title]
        elif words and roles.in_use(title):
            codes = frame[title][labelled[title].isin(words)].groupby(
                labelled[title], observed=True
            )
            meanings = (f"{code:g} is {word!r}" for word, code in codes.first().items())
            notes.append(
                f"{name}: column {title!r} is read as numbers, among which {listing(meanings, 4)}. "
                "List any that mean a missing value in `missing=`."
            )
    # Stata keeps most numbers in 32 bits. Their shortest decimals are what was typed.
    for single in frame.select_dtypes(np.float32):
        frame[single] = frame[single].to_numpy().astype(str).astype(float)
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), notes
