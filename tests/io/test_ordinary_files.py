"""Made-up files as agencies, spreadsheets and other programs write them."""

import bz2
import gzip
import io
import json
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ebayes as eb
from tests.io.test_reading import workbook
from tests.support import ROOT, command, command_json, refused

FILES = ROOT / "tests/cases/files"
EFFECTS = "--estimate effect --se se"
CASES = "--count cases --exposure people"
FIVE = [0.30, 0.10, 0.55, -0.05, 0.22]
CLEAN = gzip.decompress((FILES / "packed.csv.gz").read_bytes())


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def file(folder):
    def write(content, name="t"):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return folder / name

    return write


def fit(path, flags, *more):
    """The table of units, and what was said."""
    result = command(f"fit --format json {flags}", FILES / path, *more)
    assert result.exit_code == 0, result.stderr
    return pd.DataFrame(json.loads(result.stdout)["units"]), result.stderr


def refusal(path, flags, *more):
    result = command(f"fit {flags}", FILES / path, *more)
    assert (result.exit_code, len(result.stderr.splitlines())) == (2, 1)
    return result.stderr


def zipped(**members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, content in members.items():
            archive.writestr(name.replace("_", "."), content)
    return stream.getvalue()


@pytest.mark.parametrize(
    "name", ["row_names.txt", "aligned.txt", "packed.csv.gz", "brackets.csv", "marked_numbers.csv"]
)
def test_other_programs_tables(name):
    assert fit(name, EFFECTS)[0].observed.tolist() == FIVE


@pytest.mark.parametrize(
    "content",
    [
        zipped(t_csv=CLEAN, readme_txt="About"),
        bz2.compress(CLEAN),
        lzma.compress(CLEAN),
        CLEAN.replace(b"study,", b"").replace(b",", b"\t"),
        CLEAN.replace(b"\n", b"\n,(mmHg),(mmHg)\n", 1),
        CLEAN.replace(b"Dale", b"study,effect,se\nDale"),
        CLEAN + b"Source: made up, 2024\nThe figures in this table are provisional.\n",
        b"\n".join(line + b"," + line[-2:] + b",x" for line in CLEAN.split()).replace(
            b"se,x", b"x,x"
        ),
        "study      effect    se   n\n-------------------------\nSt Ives      0.30  0.12   4\n"
        "Birch        0.10  0.20\nCedar        0.55  0.15   7\nDale        -0.05  0.10   9\n"
        "Elm          0.22  0.18   3\n",
    ],
    ids=["zip", "bz2", "xz", "row names", "units", "joined", "notes", "repeated names", "printed"],
)
def test_more_forms(content, file):
    assert fit(file(content), EFFECTS)[0].observed.tolist() == FIVE


def test_only_columns_in_use_decide_the_decimal_mark():
    assert "--decimal" in refusal("note_decides.csv", CASES)
    assert fit("note_decides.csv", f"{CASES} --decimal .")[0].observed[0] == 12 / 1040
    with refused("'1,040'", "`decimal=`"):
        eb.read_table(FILES / "note_decides.csv")


def test_trials_are_whole(file):
    assert fit("grouped_trials.csv", "--successes wet --trials total")[0].observed[0] == 12 / 1040
    units, said = fit(file("y;n\n12;1.040\n9;988\n30;2.000\n"), "--successes y --trials n")
    assert units.observed[2] == 30 / 2000
    assert "'1.040' is read as a whole number" in said
    units, said = fit(file("y,n\n12.125,90\n9.375,70\n30.625,99\n"), "--count y --exposure n")
    assert units.observed[0] == 12.125 / 90
    assert "not whole" in said


def test_a_typed_cell_is_never_parsed(file):
    expected = [1.234, 2.345, 1.875, 1.5, 1.125]
    assert fit("number_cells.xlsx", "--estimate rate --se se")[0].observed.tolist() == expected
    rows = [{"rate": value, "se": 1} for value in (1.234, 2.345, 1.875, "1,5", 1.125)]
    for flags in ("", "--decimal ,"):
        found = fit(file(json.dumps(rows)), f"--estimate rate --se se {flags}")[0]
        assert found.observed.tolist() == expected


@pytest.mark.parametrize("line", ["fit", "threshold --above 0.01", "rank --seed 1"])
def test_kept_columns_come_out_as_they_went_in(line, folder):
    source = pd.read_csv(FILES / "kept_codes.csv", dtype=str).assign(price="1.50", cost="1,040")
    source.to_csv("t.csv", index=False)
    kept = source.columns[3:]
    assert command(f"{line} t.csv {CASES} --keep -o out.csv").exit_code == 0
    assert pd.read_csv("out.csv", dtype=str)[kept].equals(source[kept])
    assert "+4512345678  12345678901234567890" in command(f"{line} t.csv {CASES} --keep").stdout
    found = pd.DataFrame(command_json(f"{line} t.csv {CASES} --keep")["units"])
    assert found[kept[:4]].to_numpy().tolist() == source[kept[:4]].to_numpy().tolist()


def test_a_name_is_no_constant(file):
    for flags in ("--estimate 2024 --se se", "--estimate 2023 --se 2024", "--estimate 7 --se se"):
        assert "no column called" in refusal("year_names.csv", flags)
    assert "no column called" in refusal("year_names.csv", "--estimate 2023 --se se --by 1")
    assert fit("year_names.csv", "--estimate 2023 --se 1")[0].se.tolist() == [1] * 5
    found = command_json("threshold --estimate 2023 --se se --above 2022", FILES / "year_names.csv")
    assert found["units"][0]["p_above"] > 0.5
    table = file("2023,2024\n12,9\n20,30\n7,15\n")
    assert fit(table, "--successes 2024 --trials 45")[0].observed[0] == 9 / 45
    model = file('[data]\nfile = "t"\n[model]\nsuccesses = 2024\ntrials = 45', "m.toml")
    assert fit(model, "")[0].observed[0] == 9 / 45


def test_lists_of_digits_are_values_and_no_names():
    digits, groups = list("123456"), list("111222")
    units = eb.fit(eb.Binomial(digits, 10, unit=digits, by=groups)).to_frame()
    assert units.observed.tolist() == [n / 10 for n in range(1, 7)]
    assert eb.summarize({"y": range(6)}, value=digits, unit=groups).estimate.tolist() == [2, 5]
    with pytest.raises(eb.InputError, match="no column called '2024'"):
        eb.MultiNormal(["y", "2024"], 1, data={"y": range(6)})


def test_percent_and_points_are_two_scales(file):
    said = refusal("percent_and_points.csv", "--estimate share --se se")
    assert all(words in said for words in ("in percent", "percentage points", "'se / 100'"))
    assert fit("percent_and_points.csv", "--estimate share --se se/100")[0].se[0] == 0.012
    table = file("p,n\n12.5%,80\n20%,50\n50%,10\n")
    assert fit(table, "--proportion p --trials n --per 100")[0].observed[0] == 12.5


@pytest.mark.parametrize(
    ("name", "flags", "units"),
    [
        ("overall_row.csv", f"{EFFECTS} --unit study", 5),
        ("subtotals.csv", f"{CASES} --unit area", 6),
        ("named_total.csv", "--successes deaths --trials patients --unit clinic", 5),
        ("notes_below.txt", "--count Deaths --exposure Population", 5),
    ],
)
def test_totals_stop_the_reading_and_only_they_are_dropped(name, flags, units):
    assert "--totals" in refusal(name, flags)
    found, said = fit(name, f"{flags} --totals drop")
    assert len(found) == units
    assert ("of notes below" in said) == (name == "notes_below.txt")
    assert ("Total Kidney Care" in found.unit.tolist()) == (name == "named_total.csv")


@pytest.mark.parametrize(
    ("rows", "kept"),
    [
        ("a,12,1000 b,30,2500 N,42,3500 c,7,2010 d,41,3300 S,48,5310", "abcd"),
        ("Denmark,90,8810 a,12,1000 b,30,2500 c,7,2010 d,41,3300", "abcd"),
        ("a,12,1000 b,,2500 c,7,2010 Total,22,5510", "abc"),
        ("a,12,1000 Total,30,2500 c,7,2010 d,41,3300", ["a", "Total", "c", "d"]),
        ("a,2,20 b,2,20 c,4,40 d,1,20 e,3,20 f,5,47", "abcdef"),
    ],
    ids=["subtotals below", "first row", "withheld", "a namesake", "an accident"],
)
def test_arithmetic_decides_what_is_a_total(rows, kept, file):
    table = file("\n".join(["area,cases,people", *rows.split()]))
    assert fit(table, f"{CASES} --unit area --totals drop")[0].unit.tolist() == list(kept)


def test_a_pooled_row_needs_no_label(file):
    weight = np.array([0.12, 0.20, 0.15, 0.10, 0.18]) ** -2
    pooled = f"Synthesis,{np.average(FIVE, weights=weight):.2f},{weight.sum() ** -0.5:.2f}\n"
    assert "row 7 looks like a total" in refusal(file(CLEAN + pooled.encode()), EFFECTS)
    assert len(fit(file(CLEAN + b"Total Care,0.9,0.3\n"), f"{EFFECTS} --totals drop")[0]) == 6


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", eb.datasets.names())
def test_no_real_table_has_a_total(name):
    assert len(eb.read_table(ROOT / f"ebayes/datasets/{name}.csv")) >= len(eb.datasets.load(name))


def test_padded_numbers_are_a_slope_unless_asked():
    terms = {
        mean: list(
            command_json(f"fit {EFFECTS} --mean", mean, FILES / "padded_months.csv")["prior"][
                "coef"
            ]
        )
        for mean in ("~ month", "~ C(month)")
    }
    assert terms["~ month"] == ["Intercept", "month"]
    assert terms["~ C(month)"][1] == "C(month)[T.03]"


@pytest.mark.parametrize("flags", ["--mean ~C(region)", "--mean ~region", "--by region"])
def test_near_groups_are_named(flags):
    said = fit("near_groups.csv", f"{EFFECTS} {flags}")[1]
    assert "'North', 'north' and 'NORTH' are separate" in said
    assert "'South' and 'south'" in said


def test_near_units_are_named():
    fit = eb.fit(eb.Normal([1, 5, 9, 2], 1, unit=["St Ives", "st ives", "a", "b"]))
    assert "'St Ives' and 'st ives' are separate units" in fit.warnings[-1]


def test_withheld_cells(file):
    said = refusal("suppressed.csv", CASES)
    assert "--missing: Suppressed, Not Available, [x]." in said
    assert "'<5' is censored" in said
    words = "Suppressed,Not Available,[x],:"
    assert "row 10: column 'cases' holds '<5'" in refusal(
        "suppressed.csv", CASES, "--missing", words
    )
    units, said = fit("suppressed.csv", CASES, "--missing", words, "--missing", "<5")
    assert (len(units), units.observed.isna().sum()) == (10, 5)
    assert "censored, not missing" in said
    found = eb.read_table(file(workbook([["y"], [1], [-99], ["-99.0"], [4]])), missing="-99")
    assert found.y.isna().tolist() == [False, True, True, False]


def test_two_header_rows_are_joined(file):
    flags = "--successes", "Treated Events", "--trials", "Treated Total"
    assert fit("two_headers.csv", "", *flags)[0].observed[0] == 12 / 104
    rows = ",Treated,,Control,\nStudy,Events,Total,Events,Total\na,1,9,2,8\nb,5,9,3,7\n"
    assert fit(file(rows), "", *flags)[0].observed[0] == 1 / 9


def test_a_repeated_name_in_use_is_refused(file):
    table = file("y,se,y\n1,1,5\n2,1,9\n7,1,0\n")
    assert "Say which you mean: y_1, y_2" in refusal(table, "--estimate y --se se")
    assert fit(table, "--estimate y_2 --se se")[0].observed.tolist() == [5, 9, 0]


def test_rows_without_a_covariate_can_stay_out_of_the_fit():
    flags = f"{EFFECTS} --mean ~size --unit site"
    assert "--skip-incomplete" in refusal("missing_covariate.csv", flags)
    units, said = fit("missing_covariate.csv", f"{flags} --skip-incomplete --keep")
    table = pd.read_csv(FILES / "missing_covariate.csv")
    expected = eb.fit(eb.Normal("effect", "se", data=table.dropna(), mean="~ size"))
    assert units.unit.tolist() == table.site.tolist()
    assert units.left_out.tolist() == table["size"].isna().tolist()
    assert_allclose(units.estimate.dropna(), expected.units.estimate)
    assert (units.observed[1], "row 3" in said) == (0.1, True)
    for line in ("rank", "threshold --above 0", "limits", "compare --full quadrature"):
        result = command(f"{line} {flags} --skip-incomplete", FILES / "missing_covariate.csv")
        assert "\nBirch " in result.stdout


@pytest.mark.parametrize("flags", ["--se se*study", "--se se --mean ~log(study)"])
def test_text_in_arithmetic_is_named(flags):
    said = refusal("brackets.csv", f"--estimate effect {flags}")
    assert "column 'study' holds text, such as 'Ash' in row 2" in said


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "path", ['"tables\\rates.csv"', "'tables\\rates.csv'", "“tables/rates.csv”"]
)
def test_a_model_file_from_windows(encoding, path, folder, file):
    (folder / "tables").mkdir()
    file(CLEAN, "tables/rates.csv")
    text = (
        f'title = "Café"\r\n[data]\r\nfile = {path}\r\n[model]\r\nestimate = "effect"\r\nse = "se"'
    )
    assert fit(file(text.encode(encoding), "m.TOML"), "")[0].observed.tolist() == FIVE
