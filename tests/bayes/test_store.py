"""Compiled twins on disk."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import digamma

import ebayes as eb
from ebayes.bayes import compat, store

SAMPLE = """
import sys, numpy as np, ebayes as eb
from ebayes.bayes import compat
compat.load()
from ebayes.bayes import native
compiled, plain = [], native.compile_graph
native.compile_graph = lambda *given: compiled.append(1) or plain(*given)
rng, size = np.random.default_rng(0), int(sys.argv[1])
table = {"y": rng.normal(0, 2, size), "x": rng.normal(size=size)}
model = eb.Normal("y", 1.0, data=table, mean=sys.argv[2])
full, exact = eb.sample(model, seed=0), eb.fit(model, "quadrature").units
print(len(compiled), float(abs((full.units.estimate - exact.estimate) / exact.sd).max()))
"""


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setenv("EBAYES_CACHE", str(tmp_path))
    return store.path_of("a twin")


def test_only_a_whole_file_of_that_name_is_read(path):
    store.write(path, [b"one", b"", b"three"])
    whole = path.read_bytes()
    assert store.read(path) == [b"one", b"", b"three"]
    assert store.read(path.rename(store.path_of("another"))) is None
    for damaged in (b"", whole[:-1], whole[:-1] + b"!"):
        path.write_bytes(damaged)
        assert store.read(path) is None


def test_other_source_or_compilers_give_another_name(path, monkeypatch):
    monkeypatch.setattr(store, "_surroundings", lambda: b"upgraded")
    assert store.path_of("a twin") != path


def test_unused_files_go_and_a_missing_folder_does_no_harm(path):
    store.write(old := store.path_of("old"), [b""])
    os.utime(old, (0, 0))
    store.write(path, [b""])
    assert list(path.parent.iterdir()) == [path]
    store.write(path / "under a file", [b""])
    assert store.read(path / "under a file") is None


def test_digamma_without_scipy():
    compat.load()
    import pytensor.tensor as pt

    from ebayes.bayes.rewrites import _plain_digamma

    x = np.logspace(-8, 12, 200)
    (found,) = _plain_digamma.fn(None, pt.psi(pt.constant(x)).owner)
    assert_allclose(found.eval(mode="FAST_COMPILE"), digamma(x), rtol=1e-11, atol=1e-11)


@pytest.mark.slow
def test_processes_share_a_twin_for_any_data_and_mend_it(path):
    def run(*cases):
        calls = ([sys.executable, "-c", SAMPLE, *case] for case in cases)
        processes = [subprocess.Popen(call, stdout=subprocess.PIPE) for call in calls]
        counts, gaps = np.array([own.communicate()[0].split() for own in processes], float).T
        assert gaps.max() < 4 / 1000**0.5  # at least so many effective draws
        return counts.tolist()

    assert max(run(["20", "~ 1"], ["31", "~ 1"])) == 2
    (kept,) = path.parent.iterdir()
    assert run(["300", "~ x"]) == [0]
    kept.write_bytes(kept.read_bytes()[:1000])
    assert run(["20", "~ 1"]) == [2]
    assert store.read(kept) is not None


@pytest.mark.slow
def test_another_nutpie_is_called_through_python(monkeypatch):
    compat.load()
    model = eb.Normal("effect", "se", data=eb.datasets.load("eight_schools"))
    monkeypatch.setattr("ebayes.bayes.programs.version", lambda _: "0.99.0")
    full, exact = eb.sample(model, seed=0).units, eb.fit(model, "quadrature").units
    assert (abs(full.estimate - exact.estimate) < 4 * exact.sd / 1000**0.5).all()
