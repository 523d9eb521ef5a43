"""What is done with a fit of partitioned data gives what it gives in memory."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import ebayes as eb
from ebayes.marginals.conjugate_counts import many_groups
from tests.fitting.test_partitions import simulated
from tests.support import refused

TABLE = simulated(1200).assign(ward=np.arange(1200) % 13)
NEW = TABLE[:40].assign(zone=[*"abcdezq", "a"] * 5, name=[f"new {i}" for i in range(40)])
MODELS = {
    "one prior": (eb.Normal, {"y": "y", "se": "se", "mean": "~ x + kind", "unit": "name"}),
    "groups": (eb.Normal, {"y": "y", "se": "se", "mean": "~ x", "by": "zone", "unit": "name"}),
    "counts": (eb.Poisson, {"counts": "hits", "exposure": "n", "by": "zone"}),
    "mixture": (eb.Normal, {"y": "y", "se": "se", "by": "kind", "prior": "scale-mixture"}),
    "levels": (eb.Normal, {"y": "y", "se": "se", "mean": "~ x + (1 | ward)", "by": "zone"}),
}


def both(name, parts=None):
    family, arguments = MODELS[name]
    parts = dd.from_pandas(TABLE, npartitions=4) if parts is None else parts
    return [eb.fit(family(**arguments, data=data)) for data in (parts, TABLE)]


def same(found, wanted):
    found = found.compute() if hasattr(found, "compute") else found
    options = {"check_dtype": False, "check_index_type": False, "rtol": 1e-4, "atol": 1e-5}
    assert_frame_equal(pd.DataFrame(found), pd.DataFrame(wanted), **options)


@pytest.mark.parametrize("name", ["one prior", "groups"])
def test_selections_and_filters_keep_the_order(name, tmp_path):
    dd.from_pandas(TABLE, npartitions=4).to_parquet(tmp_path)
    found, whole = (fit.to_frame() for fit in both(name, tmp_path))
    for select in [
        lambda t: t[["estimate", "unit"]],
        lambda t: t.upper,
        lambda t: t[t.estimate > 0][["unit"]],
        lambda t: t.unit[t.lower > 0],
        lambda t: t.loc[400:700, ["unit", "sd"]],
        lambda t: t.nlargest(5, "estimate"),
        lambda t: t.tail(3),
    ]:
        same(select(found), select(whole))
    same(found.partitions[2][["sd"]], whole[600:900][["sd"]])


@pytest.mark.parametrize("name", MODELS)
def test_it_predicts_flags_and_is_saved(name, tmp_path):
    found, whole = both(name)
    found.save(tmp_path / "fit.zip")
    eb.load(tmp_path / "fit.zip").save(tmp_path / "again.zip")
    again = eb.load(tmp_path / "again.zip")
    assert (repr(again), again.warnings) == (repr(found), found.warnings)
    value = 0.4 if name == "counts" else "x"
    wanted = eb.threshold(whole, value, false_alarms=0.1)
    for fit in (found, again):
        same(fit.predict(NEW), whole.predict(NEW))
        flags = eb.threshold(fit, value, false_alarms=0.1)
        same(flags, wanted)
        assert flags.attrs["summary"] == wanted.attrs["summary"]


@pytest.mark.slow
@pytest.mark.xdist_group("groups of counts")
def test_groups_fitted_together_are_saved(tmp_path, monkeypatch):
    monkeypatch.setattr(many_groups, "_MANY", 1)
    found, whole = both("counts")
    found.save(tmp_path / "fit.zip")
    same(eb.load(tmp_path / "fit.zip").to_frame(), whole.to_frame())


def test_tied_chances_are_flagged_in_input_order():
    table = pd.DataFrame({"y": np.tile([3.0, 0.5, -3], 100)})
    parts = dd.from_pandas(table, npartitions=3)
    found, whole = (eb.threshold(eb.fit(eb.Normal("y", 1.0, data=d)), 0) for d in (parts, table))
    assert 100 < whole.flagged.sum() < 200
    same(found, whole)


@pytest.mark.parametrize(("name", "lowest"), [("one prior", False), ("counts", True)])
def test_the_top_is_listed(name, lowest):
    found, whole = (eb.rank(fit, 20, lowest=lowest, draws=2000, seed=0) for fit in both(name))
    whole = whole.sort_values("estimate", ascending=lowest, kind="stable")[:20]
    same(found.loc[:, :"shrinkage"], whole.loc[:, :"shrinkage"])
    assert_allclose(found.p_top, whole.p_top, atol=4 * 0.5 * (2 / 2000) ** 0.5)
    sd = (whole.rank_upper - whole.rank_lower + 1) / 3.92
    assert (abs(found.expected_rank - whole.expected_rank) < 4 * sd * (2 / 2000) ** 0.5).all()


def test_a_damaged_or_replaced_archive_is_refused(tmp_path):
    path = tmp_path / "fit.zip"
    both("one prior")[0].save(path)
    opened, content = eb.load(path), bytearray(path.read_bytes())
    both("groups")[0].save(path)
    with refused("has changed since it was opened"):
        opened.to_frame().compute()
    content[-5000] ^= 1
    path.write_bytes(content)
    with refused("is damaged"):
        eb.load(path)


def test_a_persisted_frame_under_the_default_client(tmp_path):
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with Client(host="127.0.0.1", **options):
        parts = dd.from_pandas(TABLE, npartitions=4).persist()
        for name in ("one prior", "groups"):
            found, whole = both(name, parts)
            same(found.to_frame(), whole.to_frame())
        same(found.predict(NEW), whole.predict(NEW))
        found.save(tmp_path / "fit.zip")
        same(eb.threshold(eb.load(tmp_path / "fit.zip"), 0), eb.threshold(whole, 0))
