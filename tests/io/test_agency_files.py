"""Files as statistical offices and packages write them. The data are simulated."""

import bz2

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ebayes as eb
from tests.support import command, command_json, refused

TABLE = pd.DataFrame(
    {"name": [*"abcdef"], "y": [0.1, 0.7, -0.4, 1.3, 0.2, 2.5], "n": range(10, 16)}
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("level", [1, 5, 9])
def test_bzip2_at_any_level(level, folder):
    (folder / "t.bz2").write_bytes(bz2.compress(TABLE.to_csv(index=False).encode(), level))
    assert_array_equal(eb.read_table("t.bz2").y, TABLE.y)


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata(version, folder):
    table = TABLE.assign(
        y=TABLE.y.astype("float32"), died=[0, 1, 1, 0, 1, 0], age=[*range(40, 45), 99]
    )
    labels = {"died": {0: "no", 1: "yes"}, "age": {99: "refused"}}
    table.to_stata("t.dta", write_index=False, version=version, value_labels=labels)
    with pytest.warns(UserWarning, match="'age' is read as numbers, among which 99 is 'refused'"):
        found = eb.read_table("t.dta")
    assert found.y.tolist() == TABLE.y.tolist()
    assert found.died.tolist() == ["no", "yes", "yes", "no", "yes", "no"]
    units = command_json("fit t.dta --successes died --trials 1 --unit name")["units"]
    assert [(unit["unit"], unit["observed"]) for unit in units[:2]] == [("a", 0), ("b", 1)]
    (folder / "t.dta").write_bytes((folder / "t.dta").read_bytes()[:300])
    with refused("damaged Stata file"):
        eb.read_table("t.dta")


@pytest.mark.parametrize("name", ["t.csv", "t.parquet", "t.dta", "t.xlsx"])
def test_missing_reads_a_code_in_any_file(name):
    table = TABLE.assign(n=[-666666666, *range(11, 16)])
    writers = {"csv": table.to_csv, "parquet": table.to_parquet, "xlsx": table.to_excel}
    writers.get(name[2:], table.to_stata)(name)
    found = eb.read_table(name, missing="−666666666")
    assert_array_equal(found.n, [np.nan, *range(11, 16)])
    said = command(f"fit {name} --estimate y --se 1 --mean ~n").stderr
    assert "-666666666" in said
    assert "--missing" in said


def test_flags_do_not_cost_the_number(folder):
    cells = ["77543 e", "120 ", "1 234 bp", ": c", ": ", "15.5 p"]
    lines = (f"R{j}\t{cell}\t5 {'bc'[j % 2]}\t{j} bn" for j, cell in enumerate(cells))
    (folder / "t.tsv").write_text("\n".join(["geo\\time\t2020 \tclass\tsum", *lines]))
    with pytest.warns(UserWarning, match="has flags, as in '77543 e'"):
        found = eb.read_table("t.tsv")
    assert_array_equal(found["2020"], [77543, 120, 1234, np.nan, np.nan, 15.5])
    assert (found["class"].iloc[0], found["sum"].iloc[1]) == ("5 b", "1 bn")


@pytest.mark.parametrize("shown", ['0.0"%"', r"0.0\%", '0.0" %"'])
def test_a_percent_sign_that_is_only_printed(shown):
    book = openpyxl.Workbook()
    for row in [("rate", "n"), (12.5, 40), (30.0, 50), (20.0, 60), (45.0, 80)]:
        book.active.append(row)
        book.active.cell(book.active.max_row, 1).number_format = shown
    book.save("t.xlsx")
    units = command_json("fit t.xlsx --proportion rate --trials n --per 100")["units"]
    assert_allclose([unit["observed"] for unit in units], [12.5, 30, 20, 45])


def test_parquet_whose_index_is_also_a_column():
    TABLE.set_index("y", drop=False).to_parquet("t.parquet")
    assert eb.read_table("t.parquet").columns.tolist() == ["name", "y", "n"]
