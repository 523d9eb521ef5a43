"""Data in partitions give what they give in memory."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import ebayes as eb
from ebayes.fitting import passes
from tests.support import command, command_json, refused


def simulated(size=1500):
    """A rare kind occurs in one partition only, and the zone z has a single unit."""
    rng = np.random.default_rng(0)
    x, n = rng.normal(size=size), rng.integers(5, 80, size)
    table = pd.DataFrame({"x": x, "n": n, "se": n**-0.5, "zone": rng.choice(list("abcde"), size)})
    table["y"] = rng.normal(x, np.hypot(table.se, 0.3))
    table["hits"] = rng.binomial(n, rng.beta(3 * np.exp(0.3 * x), 6))
    table["kind"], table["name"] = "usual", [f"{i:05}" for i in range(size)]
    table.loc[701:712, "kind"], table.loc[5, "zone"], table.loc[9, "y"] = "rare", "z", np.nan
    return table


TABLE = simulated()


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr(passes, "_SAMPLE", 200)


@pytest.mark.parametrize(
    ("family", "arguments", "options"),
    [
        (eb.Normal, {"y": "y", "se": "se", "mean": "~ x + kind", "unit": "name"}, {}),
        (eb.Normal, {"y": "y", "se": 0.1, "mean": "x"}, {"method": "ml", "level": 0.8}),
        (eb.Normal, {"y": "y", "se": "se", "mean": "~ x", "by": "zone"}, {}),
        (eb.Binomial, {"successes": "hits", "trials": "n", "mean": "~ x + kind"}, {}),
        (eb.Poisson, {"counts": "hits", "exposure": "n"}, {"method": "adm"}),
    ],
)
def test_partitions_give_the_fit_in_memory(family, arguments, options):
    parts = dd.from_pandas(TABLE, npartitions=4)
    parts = dd.concat([parts[parts.x > 99].repartition(npartitions=1), parts])  # an empty one first
    found, whole = (eb.fit(family(**arguments, data=data), **options) for data in (parts, TABLE))
    assert found.log_marginal == pytest.approx(whole.log_marginal, abs=1e-3)
    assert list(found.prior) == list(whole.prior)
    assert [text[:24] for text in found.warnings] == [text[:24] for text in whole.warnings]
    table = found.to_frame().compute()
    assert_frame_equal(table, whole.to_frame(), check_dtype=False, rtol=1e-4, atol=1e-5)


def test_any_method_works_by_group_and_a_seed_gives_the_serial_result():
    table, options = TABLE[TABLE.zone != "z"][:60].reset_index(), {"resamples": 10, "seed": 3}
    found, whole = (
        eb.fit(
            eb.Normal("y", "se", data=d, by="zone"), "efron-morris", interval="bootstrap", **options
        )
        for d in (dd.from_pandas(table, npartitions=3), table)
    )
    assert_frame_equal(found.to_frame().compute(), whole.to_frame(), check_dtype=False)


@pytest.mark.parametrize(("out", "more"), [("out.csv", ""), ("out.parquet", "--by zone --jobs 2")])
def test_a_folder_on_the_command_line(out, more, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dd.from_pandas(TABLE, npartitions=3).to_parquet("parts", write_index=False)
    TABLE.to_parquet("whole.parquet")
    flags = f"--estimate y --se se --unit name {more}"
    assert command(f"fit parts {flags} -o {out}").exit_code == 0
    assert (
        command(f"fit whole.parquet {flags.removesuffix('--jobs 2')} -o all-{out}").exit_code == 0
    )
    assert_frame_equal(eb.read_table(out), eb.read_table(f"all-{out}"))
    assert "3 partitions" in command(f"fit parts {flags}").stdout
    assert "part of the input" in command(f"fit parts {flags} -o parts/{out}").stderr
    assert "only the commands fit" in command("limits parts --count hits").stderr
    assert command(f"fit parts {flags} --save fit.zip").exit_code == 0
    flags = flags.removesuffix("--jobs 2")
    for source, name in {
        f"whole.parquet {flags}": "a",
        f"parts {flags}": "b",
        "fit.zip": "c",
    }.items():
        assert command(f"threshold {source} --above 1 -o {name}{out}").exit_code == 0
        assert_frame_equal(eb.read_table(name + out), eb.read_table("a" + out))
    best = command_json("rank fit.zip --top 3")["units"]
    assert [own["unit"] for own in best] == list(eb.read_table(out).nlargest(3, "estimate").unit)
    assert command(f"predict fit.zip whole.parquet -o new-{out}").exit_code == 0
    assert_frame_equal(eb.read_table(f"new-{out}"), eb.read_table(out), rtol=1e-3)


def test_what_needs_all_the_data_is_refused():
    parts = dd.from_pandas(TABLE.assign(bad=np.where(TABLE.index == 1001, -1, 1)), npartitions=4)
    model = eb.Normal("y", "se", data=parts)
    for call, words in [
        (lambda: eb.fit(eb.Normal("y", "bad", data=parts)), "row 1001: the standard error"),
        (lambda: eb.fit(model, "james-stein"), "give `by=`, or load"),
        (lambda: eb.fit(eb.Normal("y", "se", data=parts, mean="~ scale(x)")), "scale in `mean=`"),
        (lambda: eb.Normal("y", TABLE.se, data=parts), "name a column"),
        (lambda: eb.sample(model), "Only `fit`"),
        (lambda: eb.diagnose(eb.fit(model)), "all units in memory"),
        (lambda: eb.fit(model).predict(parts), "one partition at a time"),
        (lambda: eb.fit(eb.Normal("y", "se", data=parts, mean="~ s(x)")), "or give `by=`"),
    ]:
        with refused(words):
            call()
