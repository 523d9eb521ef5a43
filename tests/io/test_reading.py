"""However a file was saved, the result is that of the clean file, or a clear refusal."""

import csv
import io
import json
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import ebayes as eb
from tests.support import command, command_json, refused

LABELS = ["007", "NA", "1e5", "São Tomé", "Zürich, Süd", "Besançon"]
Y, SE = [-1234.5, 0.25, 2500.75, None, 31.5, -7.0], [1100.5, 0.5, 900.0, 12.5, 20.25, 15.0]
HITS, TRIALS = [12, 1340, 77, None, 5, 250], [1200, 12500, 900, 40, 310, 1000]
STUDIES = {
    "normal": (
        [["site", "mean gap", "se"], *zip(LABELS, Y, SE, strict=True)],
        ["--estimate", "mean gap", "--se", "se"],
    ),
    "binomial": (
        [["site", "hits", "trials"], *zip(LABELS, HITS, TRIALS, strict=True)],
        ["--successes", "hits", "--trials", "trials"],
    ),
    "vectors": (
        [
            ["site", "kind", "y", "se"],
            *zip(LABELS, ["01"] * 6, Y, SE, strict=True),
            *zip(LABELS, ["1"] * 6, SE[::-1], SE, strict=True),
        ],
        ["--estimate", "y", "--se", "se", "--category", "kind"],
    ),
}


def text(rows, delimiter=",", number=repr, missing="", end="\n", **dialect):
    def cell(value):
        return missing if value is None else value if isinstance(value, str) else number(value)

    stream = io.StringIO()
    writer = csv.writer(stream, delimiter=delimiter, lineterminator=end, **dialect)
    writer.writerows([cell(value) for value in row] for row in rows)
    return stream.getvalue()


def workbook(*sheets):
    book, stream = openpyxl.Workbook(write_only=True), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


def records(rows):
    return [dict(zip(rows[0], row, strict=True)) for row in rows[1:]]


def continental(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


FORMS = {
    "byte-order mark": lambda rows: text(rows).encode("utf-8-sig"),
    "utf-16": lambda rows: text(rows, "\t", end="\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda rows: text(rows).encode("utf-16-be"),
    "code page": lambda rows: text(rows).encode("cp1252"),
    "semicolons": lambda rows: text(rows, ";"),
    "tabs": lambda rows: text(rows, "\t"),
    "sep line": lambda rows: "sep=|\n" + text(rows, "|"),
    "decimal commas": lambda rows: text(rows, ";", lambda v: repr(v).replace(".", ",")),
    "continental": lambda rows: text(rows, ";", continental),
    "thousands": lambda rows: text(rows, number="{:,.2f}".format),
    "thin spaces": lambda rows: text(rows, number=lambda v: f"{v:,}".replace(",", "\u202f")),
    "percent": lambda rows: text(rows, number=lambda v: f"{100 * v}%"),
    "minus": lambda rows: text(rows, number=lambda v: repr(v).replace("-", "−")),
    "windows line ends": lambda rows: text(rows, end="\r\n"),
    "old line ends": lambda rows: text(rows, end="\r"),
    "all quoted": lambda rows: text(rows, quoting=csv.QUOTE_ALL),
    "title": lambda rows: text([["Results, 2024"], [], *rows]),
    "footnote": lambda rows: text([*rows, [], ["Source: simulated"]]),
    "empty rows": lambda rows: text([[], *rows[:3], [""] * len(rows[0]), [], *rows[3:], []]),
    "empty columns": lambda rows: text([["", row[0], "", *row[1:], ""] for row in rows]),
    "header case": lambda rows: text([[f" {name.upper()} " for name in rows[0]], *rows[1:]]),
    "underscores": lambda rows: text([[name.replace(" ", "_") for name in rows[0]], *rows[1:]]),
    **{
        f"missing {word}": lambda rows, word=word: text(rows, missing=word)
        for word in ("NA", "#N/A", "null", ".", "–")
    },
    "xlsx": workbook,
    "xlsx with a title": lambda rows: workbook([], [["Results"], [], *rows]),
    "parquet": lambda rows: pd.DataFrame(records(rows)).to_parquet(),
    "json": lambda rows: json.dumps(records(rows)),
    "json lines": lambda rows: "\n".join(map(json.dumps, records(rows))),
}


@pytest.fixture
def file(tmp_path):
    def write(content):
        (tmp_path / "t").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "t"

    return write


@pytest.mark.slow
@pytest.mark.parametrize("study", STUDIES)
def test_every_form_gives_the_clean_result(study, file):
    rows, flags = STUDIES[study]
    line = "fit --unit site --method james-stein"
    clean = command_json(line, "-", *flags, stdin=text(rows))["units"]
    assert list(dict.fromkeys(unit["unit"] for unit in clean)) == LABELS
    found = {
        name: command_json(line, file(form(rows)), *flags)["units"] for name, form in FORMS.items()
    }
    assert [name for name in FORMS if found[name] != clean] == []


@pytest.mark.parametrize(
    ("encoding", "names"),
    [("cp1251", ["Москва", "Новгород", "Казань"]), ("cp932", ["東京", "おおさか", "なごや"])],
)
def test_a_guessed_code_page_is_announced(encoding, names, file):
    path = file(text([["site", "y"], *zip(names, [1, 2, 5], strict=True)]).encode(encoding))
    with pytest.warns(UserWarning, match=f"read as {encoding}.*`encoding=`"):
        assert eb.read_table(path).site.tolist() == names


@pytest.mark.parametrize(
    ("content", "words", "option", "values"),
    [
        ("a;y\nb;1,234\nc;5,678\n", "row 2.*`decimal=`", {"decimal": ","}, [1.234, 5.678]),
        ("a;y\nb;1.234\nc;56\n", "row 2.*`decimal=`", {"decimal": ","}, [1234, 56]),
        ('a,y\nb,"1,234"\nc,56\n', "row 2.*`decimal=`", {"decimal": "."}, [1234, 56]),
        ("a,y\nb,1\nc,3\nTotal,4\n", "row 4.*`totals=`", {"totals": "keep"}, [1, 3, 4]),
        ("a,y\nb,1\nc,3\n,4\n", "row 4.*`totals=`", {"totals": "keep"}, [1, 3, 4]),
        (workbook([["y"], [1]], [["y"], [2]]), "`sheet=`", {"sheet": 2}, [2]),
    ],
    ids=range(6),
)
def test_an_unclear_file_names_the_option_that_settles_it(content, words, option, values, file):
    with refused(words):
        eb.read_table(file(content))
    assert eb.read_table(file(content), **option).y.tolist() == values


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("a,y,se\nb,1,2\nc,1,5,2\nd,1,2\n", "row 3: 4 cells"),
        ("a,y,se\nb,1,2\nc,1\nd,1,2\n", "row 3: 2 cells"),
        ('a,y\nb,1\n"c,2\nd,3\n', "row 3.*quotation"),
        ("a,y\nb,1,5\nc,2,5\n", "row 2: 3 cells"),
        ("a,y\nb,5%\nc,7\n", "row 3.*percent sign"),
        ("a;y\nb;0,5\nc;1,5\nd;0.5\n", "row 4.*decimal mark"),
        ("1.5,2\n3.5,4\n", "not column names"),
        ("", "no data"),
        ("a,y\n" + "b,1\n" * 20 + "c\0,2\n", "row 22.*NUL"),
        (bytes(range(256)) * 4, "t"),
        (b"PK\x03\x04broken", "not a workbook"),
        (workbook([["y"], ["=1+1"]]), "row 2.*formula"),
        ('[{"y": 1}, {"y": ', "not valid JSON"),
    ],
    ids=range(13),
)
def test_a_broken_file_is_refused(content, words, file):
    with refused(words):
        eb.read_table(file(content))


def test_no_row_goes_in_silence(file):
    path = file("Counts\n\na,y\nb,1\nc,3\nd,9\nTotal,13\n\nNote: simulated\n")
    result = command("fit --count y --totals drop", path)
    assert re.findall(r"row .*\((\d)\)", result.stderr) == ["1", "9", "7"]
    assert "--totals" in command("fit --count y", path).stderr


def test_groups_that_differ_in_spelling_alone_are_pointed_out():
    fit = eb.fit(eb.Normal([1, 5, 2, 9], 1, by=["North", "North", "north", "north"]))
    assert "'North' and 'north' are separate" in fit.warnings[-1]


def test_errors_give_the_line_of_the_file(file):
    path = file('Title\n\na,y,se\n"b\nb",1,1\n\nc,2,-1\nd,3,1\n')
    assert "row 7 (c)" in command("fit --estimate y --se se --unit a", path).stderr


def test_a_small_file_gives_its_text_as_objects(file):
    assert eb.read_table(file("unit,y\nA,1\nB,2\n"))["unit"].dtype == object


def test_a_large_file_is_read_as_a_small_one_is(file):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"unit": [f"{i:06}" for i in range(40_000)], "n": range(40_000)})
    table["y"] = np.where(rng.random(40_000) < 0.01, np.nan, rng.normal(size=40_000) ** 9)
    for options in ({}, {"sep": ";", "decimal": ","}, {"quoting": csv.QUOTE_ALL, "na_rep": "NA"}):
        found = eb.read_table(file(table.to_csv(index=False, **options)))
        assert_frame_equal(found.reset_index(drop=True), table, check_exact=True)


@given(
    rows=st.lists(
        st.tuples(
            st.text('ab é東,;"\t\n=0', max_size=8).map("u{}u".format),
            st.floats(allow_nan=False, allow_infinity=False),
            st.integers(-(10**12), 10**12),
        ),
        min_size=1,
        max_size=12,
    ),
    delimiter=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_table_comes_back_as_written(rows, delimiter, encoding, tmp_path_factory):
    path = tmp_path_factory.mktemp("any") / "t.csv"
    path.write_bytes(text([["unit", "y", "n"], *rows], delimiter).encode(encoding))
    found = eb.read_table(path, totals="keep", decimal=".")
    assert list(found.itertuples(index=False, name=None)) == rows


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(
    st.one_of(st.binary(max_size=60), st.text('a1,;."\n\r\t -%e{[', max_size=40).map(str.encode))
)
def test_any_bytes_give_a_table_or_a_refusal(tmp_path_factory, content):
    path = tmp_path_factory.mktemp("any") / "t.csv"
    path.write_bytes(content)
    try:
        outcome = len(eb.read_table(path)) > 0
    except eb.InputError as error:
        outcome = "t.csv" in str(error)
    assert outcome
