"""Labels that are probably one, typed in several ways."""

from itertools import islice
from typing import Any

import pandas as pd

from ebayes.data.errors import listing


def spelled_alike(values: Any, what: str) -> tuple[str, ...]:
    """A note on text that differs only in case, spaces, a full stop or how accents are coded."""
    if values is None or values.dtype.kind != "O":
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
    plain = pc.utf8_rtrim(pc.replace_substring(pc.utf8_lower(plain), " ", ""), ".,;:\t")
    if plain.equals(text) or (count := len(plain.unique())) == len(text):
        return ()
    if count == len(text.unique()):
        return ()
    pairs = pd.DataFrame({"text": text.to_pylist(), "plain": plain.to_pylist()}).drop_duplicates()
    twice = pairs[pairs["plain"].duplicated(keep=False)].groupby("plain", sort=False)["text"]
    sets = [list(map(repr, own)) for _, own in islice(twice, 4)]
    names = [f"{listing(own[:-1], 5)} and {own[-1]}" for own in sets]
    also = "".join(f"; so are {more}" for more in names[1:])
    return (f"{names[0]} are separate {what}{also}. If they are one, spell them alike.",)
