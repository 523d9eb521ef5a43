import json
import subprocess
import sys

import h5netcdf
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import ebayes as eb
from ebayes.bayes import compat
from ebayes.io.saved import FORMAT
from ebayes.terms import design
from tests.io import saved_formulas, saved_structures
from tests.io.saved_fits import FITS, FOLDER, NEW, SAMPLED, SIMULATED, answers
from tests.support import command, command_json, refused, sampling


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("name", [*FITS, pytest.param("sampled", marks=sampling("normal"))])
def test_a_loaded_fit_is_the_original(name):
    fit = (FITS | SAMPLED)[name]()
    fit.save("fit.nc")
    loaded = eb.load("fit.nc")
    assert repr(loaded) == repr(fit)
    assert loaded.units.identical(fit.units)
    assert_array_equal(answers(loaded), answers(fit))
    assert eb.rank(loaded, 3, seed=1).equals(eb.rank(fit, 3, seed=1))
    assert eb.risk_curves(loaded, 0.01, seed=1).equals(eb.risk_curves(fit, 0.01, seed=1))
    for group, draws in ({} if fit.idata is None else compat.groups(fit.idata)).items():
        assert compat.group(loaded.idata, group).equals(draws)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*/*.nc")), ids=lambda path: path.stem)
def test_files_of_every_release_still_open(path):
    fit, expected = eb.load(path), json.loads(path.with_suffix(".json").read_text())
    assert_allclose(answers(fit), expected, rtol=1e-6, atol=1e-9)
    assert (fit.idata is not None) == path.stem.startswith("sampled")
    assert eb.rank(fit, 2, seed=0).p_top.sum() == pytest.approx(2 * fit.model.rows.width)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*/*/*.fit")), ids=lambda path: path.stem)
def test_maps_panels_and_partitions_of_every_release_still_open(path):
    expected = json.loads(path.with_suffix(".json").read_text())
    assert_allclose(saved_structures.answers(eb.load(path)), expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", [*saved_formulas.FORMULAS, "covariance"])
def test_an_earlier_formula_predicts_what_it_did_even_when_saved_again(name):
    path = saved_formulas.FOLDER / f"{name}.nc"
    expected = json.loads(path.with_suffix(".json").read_text())
    eb.load(path).save("again.nc")
    for fit in (eb.load(path), eb.load("again.nc")):
        assert_allclose(saved_formulas.answers(fit), expected, rtol=1e-6, atol=1e-9)


def test_the_current_format_has_a_file_of_each_kind():
    assert {path.stem for path in FOLDER.glob(f"format-{FORMAT}/*.nc")} == {*FITS, *SAMPLED}
    assert {path.stem for path in saved_structures.FOLDER.glob("*.fit")} == {
        *saved_structures.MODELS
    }


def test_other_programs_can_read_the_table():
    fit = FITS["groups"]()
    fit.save("fit.nc")
    assert_array_equal(xr.load_dataset("fit.nc").estimate, fit.units.estimate)


def test_a_newer_file_is_refused():
    FITS["poisson"]().save("fit.nc")
    with h5netcdf.File("fit.nc", "a") as file:
        file.attrs["ebayes_format"] = FORMAT + 1
    with refused(f"format {FORMAT + 1}", "Upgrade"):
        eb.load("fit.nc")


def test_a_damaged_file_is_refused(folder):
    fit = FITS["formula"]()
    fit.save("fit.nc")
    whole, value = (folder / "fit.nc").read_bytes(), np.float64(SIMULATED.y[0]).tobytes()
    for content in (whole[: len(whole) // 2], whole.replace(value, bytes(8)), b"text", b""):
        (folder / "bad.nc").write_bytes(content)
        with refused("bad.nc is damaged"):
            eb.load("bad.nc")


SWEEP = """
import faulthandler, pathlib, sys, ebayes as eb
whole, good = pathlib.Path(sys.argv[1]).read_bytes(), eb.load(sys.argv[1]).to_frame()
refusals = 0
for at in range(0, len(whole), 512):
    pathlib.Path("bad.nc").write_bytes(whole[:at] + bytes(len(whole[at:][:512])) + whole[at + 512:])
    faulthandler.dump_traceback_later(60, exit=True)  # a loop inside HDF5 heeds nothing else
    try:
        assert eb.load("bad.nc").to_frame().equals(good)
    except eb.InputError as error:
        refusals += "is damaged" in str(error)
print(refusals)
"""


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*/formula.nc")), ids=lambda p: p.parent.name)
def test_a_zeroed_sector_is_refused_or_harmless_wherever_it_is(path):
    done = subprocess.run([sys.executable, "-c", SWEEP, path], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert int(done.stdout) > 20


def test_commands_take_a_saved_fit():
    SIMULATED.to_csv("old.csv", index=False)
    NEW.to_csv("new.csv", index=False)
    flags = "old.csv --estimate y --se se --unit name --by zone"
    assert command(f"fit {flags} --save fit.nc").exit_code == 0
    units = command_json("predict fit.nc new.csv --keep")["units"]
    assert [unit["unit"] for unit in units] == NEW.name.tolist()
    assert [unit["estimate"] for unit in units] == FITS["groups"]().predict(NEW).estimate.tolist()
    assert command_json("rank fit.nc --seed 1") == command_json(f"rank {flags} --seed 1")
    assert "fitted already" in command("fit fit.nc --method ml").stderr


def test_what_could_not_be_opened_is_not_saved(folder):
    class Place:
        def __repr__(self):
            return "a place"

    fit = eb.fit(eb.Normal(SIMULATED.y, SIMULATED.se, by=[Place(), Place()] * 8))
    (folder / "fit.nc").write_text("old")
    with refused("was not saved", "plain numbers, text or dates"):
        fit.save("fit.nc")
    assert (folder / "fit.nc").read_text() == "old"


def test_an_earlier_file_keeps_its_numbers_when_it_is_saved_again():
    earlier = eb.load(FOLDER / "format-1/groups.nc")
    earlier.save("fit.nc")
    assert_array_equal(answers(eb.load("fit.nc")), answers(earlier))


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*/formula.nc")), ids=lambda p: p.parent.name)
def test_coefficients_outlast_a_change_of_basis(path, monkeypatch):
    plain, turn = design.orthonormalizer, np.linalg.qr(np.arange(9.0).reshape(3, 3) ** 2)[0]
    monkeypatch.setattr(design, "orthonormalizer", lambda *given: plain(*given) @ turn)
    expected = json.loads(path.with_suffix(".json").read_text())
    assert_allclose(answers(eb.load(path)), expected, rtol=1e-6)
