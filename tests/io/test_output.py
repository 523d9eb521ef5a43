import gzip
import resource
import signal
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import ebayes as eb
from ebayes.data import limits
from ebayes.io import output
from tests.support import column, command, command_json, refused

NAMES = ["=1+1", "007", "[red]\x1b[2J", "@x", "-5"]
FIT = "fit t.csv --count y --unit name"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = {"name": NAMES, "y": [1, 9, 30, 4, 12], "sd": list("abcde"), "code": ["01", *"2345"]}
    pd.DataFrame(table).to_csv("t.csv", index=False)
    return tmp_path


@pytest.mark.parametrize("kind", ["csv", "xlsx", "parquet", "json"])
def test_the_name_chooses_the_format_and_no_digit_is_lost(kind):
    assert command(f"{FIT} -o out.{kind}").exit_code == 0
    found = eb.read_table(f"out.{kind}")
    assert_array_equal(found.estimate, column(eb.fit(eb.Poisson([1, 9, 30, 4, 12]))))
    assert found.unit.iloc[1] == "007"


def test_labels_stay_text():
    command(f"{FIT} -o out.xlsx")
    cell = openpyxl.load_workbook("out.xlsx").active["A2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")
    lines = command(f"{FIT} --format csv").stdout.splitlines()
    assert [line.split(",")[0] for line in lines[1:]] == ["'=1+1", *NAMES[1:3], "'@x", "-5"]
    assert r"[red]\x1b[2J" in command(FIT).stdout


def test_a_large_table_is_written_as_a_small_one_is(folder):
    rng = np.random.default_rng(0)
    for names in (["a", "=b"], ['a,"b"', "c\nd"]):
        table = pd.DataFrame({"unit": np.resize(names, 30_000), "y": rng.normal(size=30_000) ** 15})
        table["y"], table["flag"] = [np.nan, np.inf, *table.y[2:]], table.y > 0
        for name, rows in (("large", table), ("small", table[:100])):
            with (folder / name).open("wb") as stream:
                output.write(rows, "csv", stream)
        large, small = (eb.read_table(n) for n in ("large", "small"))
        assert large[:100].reset_index(drop=True).equals(small.reset_index(drop=True))
        assert_array_equal(large.y, table.y)


def test_keep_carries_the_other_columns():
    for line in (FIT, "rank t.csv --count y --unit name"):
        unit = command_json(f"{line} --keep")["units"][0]
        assert (unit["code"], unit.get("sd_input", unit["sd"])) == ("01", "a")
        assert "y" not in unit


def test_a_failure_leaves_the_old_file_whole(folder, monkeypatch):
    def fail(frame, kind, stream):
        stream.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(output, "write", fail)
    (folder / "out.csv").write_text("old")
    assert "No space" in command(f"{FIT} -o out.csv").stderr
    assert (folder / "out.csv").read_text() == "old"
    assert sorted(path.name for path in folder.iterdir()) == ["out.csv", "t.csv"]


def test_no_output_takes_the_place_of_an_input(folder):
    (folder / "link.csv").symlink_to("t.csv")
    (folder / "m.toml").write_text('[data]\nfile = "t.csv"\n[model]\ncount = "y"')
    for line in (f"{FIT} -o link.csv", f"{FIT} --save t.csv", "fit m.toml -o t.csv"):
        assert "also an input" in command(line).stderr


def test_limits_say_what_would_have_been_needed(folder):
    with (folder / "huge.csv").open("wb") as file:
        file.truncate(limits.FILE_BYTES + 1)
    with refused("needs 2,000,000,001 bytes"):
        eb.read_table("huge.csv")
    (folder / "wide.csv").write_text("a," * 20_000 + "\n" + "1," * 20_000)
    with refused("needs 20,001 columns"):
        eb.read_table("wide.csv")
    with refused("needs 201 categories"):
        eb.MultiNormal(np.ones((60, 201)), se=1)
    with refused("needs 40,004,000 draws"):
        eb.sample(eb.Poisson([1, 5, 9]), draws=10**7)
    data = {"y": range(900), "a": [f"a{i % 30}" for i in range(900)], "b": np.arange(900) // 30}
    with refused("needs 900 columns"):
        eb.Normal("y", 1, data=data, mean="~ a * C(b)")
    for formula in ("~ poly(b, 1000000000)", "~ (a + b + y)**1000"):
        with refused("columns, and the limit is 500"):
            eb.Normal("y", 1, data=data, mean=formula)


def started(line):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    return subprocess.Popen([sys.executable, "-m", "ebayes", *line.split()], **pipes)


def test_a_closed_pipe_ends_quietly():
    pd.DataFrame({"estimate": np.arange(9000.0), "se": 1}).to_csv("long.csv", index=False)
    with started("fit long.csv --format csv") as process:
        assert process.stdout.readline().startswith(b"unit,")
        process.stdout.close()
        assert process.stderr.read() == b""


def test_an_interrupt_ends_quietly(folder):
    with started("fit - -o out.csv") as process:
        process.stdin.write(b"1,1\n" * 100_000)  # returns once the command is reading
        process.send_signal(signal.SIGINT)
        assert process.communicate() == (b"", b"")
    assert process.returncode == 130
    assert not (folder / "out.csv").exists()


@pytest.mark.slow
@pytest.mark.parametrize("target", ["-o old.csv", "-o old.xlsx", "--save old.nc", "--format csv"])
def test_a_full_disk_gives_one_message(target, folder):
    def fill_the_disk():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (8192, 8192))

    pd.DataFrame({"estimate": np.arange(900.0) ** 0.9, "se": 1}).to_csv("long.csv", index=False)
    old = folder / target.split()[1]
    old.write_text("old")
    with (folder / "piped").open("wb") as piped:
        line = [sys.executable, "-B", "-m", "ebayes", "fit", "long.csv", *target.split()]
        done = subprocess.run(line, stdout=piped, stderr=subprocess.PIPE, preexec_fn=fill_the_disk)
    assert (done.returncode, done.stderr.count(b"\n")) == (2, 1)
    assert b"cannot write" in done.stderr
    assert old.read_text() == "old"


def test_limits_are_checked_before_the_large_thing_is_read_or_made(folder, monkeypatch):
    pd.DataFrame({"estimate": np.arange(5001.0), "se": 1}).to_csv("long.csv", index=False)
    (folder / "cov.csv").write_bytes(b"\0")
    assert "5,001 correlated" in command("fit long.csv --estimate estimate --cov cov.csv").stderr
    monkeypatch.setattr(output, "_SHEET_ROWS", 5000)
    assert "5,001 rows of a sheet" in command("fit long.csv --method none -o out.xlsx").stderr
    (folder / "packed").write_bytes(gzip.compress(bytes(1 << 24)))
    monkeypatch.setattr(limits, "FILE_BYTES", 1 << 20)
    with refused("bytes unpacked"):
        eb.read_table("packed")
