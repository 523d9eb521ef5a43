"""Any bytes give a table or an InputError, and any formula a model or an InputError."""

import gzip
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ebayes as eb
from tests.io.test_reading import workbook
from tests.support import ROOT, command

SAMPLES = [path.read_bytes() for path in sorted((ROOT / "tests/cases/files").iterdir())]
SAMPLES += [
    pd.DataFrame({"effect": [1.5, 2], "se": ["1", None]}).to_parquet(),
    b'[{"effect": 1.5, "se": "2%"}, {"effect": [1], "se": null}]',
    workbook([["effect", "se"], [1, 2.5]]),
]
PIECES = [
    *(
        piece.encode()
        for piece in [
            "0",
            "7",
            "1,040",
            "(2)",
            "%",
            "*",
            "†",
            "Total",
            "effect",
            "se",
            "NA",
            "1e999",
            "-inf",
            '"',
        ]
    ),
    *(bytes([byte]) for byte in b",;\t|  \n\n\r\0\xff.-[{"),
]


@st.composite
def files(draw):
    content = draw(st.sampled_from([b"", *SAMPLES]))
    for _ in range(draw(st.integers(1, 6))):
        at, cut = draw(st.integers(0, len(content))), draw(st.sampled_from([0, 0, 1, 9, 10**6]))
        new = draw(
            st.lists(st.sampled_from(PIECES), max_size=8).map(b"".join) | st.binary(max_size=4)
        )
        content = content[:at] + new + content[at + cut :]
    return gzip.compress(content, mtime=0) if draw(st.integers(0, 9)) == 9 else content


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=400)
@given(content=files())
def test_any_file(content, tmp_path_factory):
    path = tmp_path_factory.getbasetemp() / "any"
    path.write_bytes(content)
    with suppress(eb.InputError):
        assert len(eb.read_table(path)) > 0
    result = command("fit --estimate effect --se se --keep --totals drop", path)
    assert result.exit_code == 0 or (result.exit_code, result.stderr.count("\n")) == (2, 1)


TABLE = pd.DataFrame({"y": np.arange(12.0) ** 1.5, "x": np.arange(12), "g": list("abc" * 4)})
TABLE["a b"] = TABLE.x % 5
TOKENS = (
    "x x g g `a b` 0 1 2 -1 1e999 . 'a' + + - * : / ** ^ | %in% ( ( ) ) [ ] { } , = == > & ~ \\ ` "
    "C( I( log( sqrt( poly( bs( cr( scale( center( isin( np. df= degree= levels= lambda é"
)


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=600)
@given(st.lists(st.sampled_from(TOKENS.split()), max_size=7).map("".join) | st.text(max_size=8))
def test_any_formula_or_expression(text):
    closed = text + ")" * (text.count("(") - text.count(")"))
    for arguments in ({"se": 1, "mean": f"~ {closed}"}, {"se": closed}):
        with suppress(eb.InputError):
            assert len(eb.Normal("y", data=TABLE, **arguments)) == 12
