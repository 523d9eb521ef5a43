"""A table from `summarize` brings its degrees of freedom to a model that does not name them."""

from typing import Any

import pandas as pd


def is_summary(data: Any) -> bool:
    """Whether a table is one of `summarize`, in which each error has its own degrees of freedom."""
    if not isinstance(data, pd.DataFrame) or not {"se", "n", "flagged", "df"} <= set(data.columns):
        return False
    df, n = (pd.to_numeric(data[name], errors="coerce") for name in ("df", "n"))
    return not (df >= n).any()  # a pooled error has more


def unnamed_columns(data: Any, se: Any, df: Any, n: Any) -> tuple[Any, Any, list[str]]:
    """`df` and `n` for `Normal`. A note says what was taken, or what nearly was."""
    if n is not None or not isinstance(data, pd.DataFrame):
        return df, n, []
    if isinstance(df, str) and df == "df" and is_summary(data):
        note = (
            "The table is taken as one from summarize, so column 'n' counts the records behind "
            "each error. Give `n=` to say so."
        )
        return df, "n", [note]
    if df is not None or not isinstance(se, str):
        return df, n, []
    if se == "se" and is_summary(data):
        note = (
            "The table is taken as one from summarize, so its errors are estimated ones, with the "
            "columns 'df' and 'n'. Give `df=` and `n=` to say so, or `df=` as inf for known errors."
        )
        return "df", "n", [note]
    marks = {str(name).removesuffix("_x").removesuffix("_y") for name in data.columns}
    if "df" in marks and marks & {"n", "flagged"}:
        note = (
            "The errors are taken as known, although the table has degrees of freedom. To use "
            "those, name their column in `df=`, and that of the records in `n=`; or give inf."
        )
        return df, n, [note]
    return df, n, []
