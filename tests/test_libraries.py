"""What we assume of libraries and of the machine."""

import os
import signal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

import ebayes as eb
from ebayes.core import quiet, workers
from ebayes.numerics import blas
from tests.support import ROOT, eight_schools, sampling


def run(code, folder, **environment):
    paths = os.pathsep.join(map(str, (ROOT, folder)))
    return subprocess.run(
        [sys.executable, "-B", "-c", code],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": paths} | environment,
        capture_output=True,
        text=True,
    )


def test_blas_is_found():
    assert blas._libraries().info()


@pytest.fixture
def kernel(tmp_path):
    """Runs a kernel whose helper and constant are in another file; gives value and cache hits."""
    (package := tmp_path / "kernels").mkdir()
    (package / "outer.py").write_text(
        "from ebayes.numerics.compiling import compiled\n"
        "from kernels.inner import helper\nfrom kernels.numbers import SHIFT\n"
        "@compiled\ndef kernel(x):\n    return helper(x) + SHIFT\n"
    )

    def called(factor=2, shift=0, before=""):
        (package / "numbers.py").write_text(f"SHIFT = {shift}\n")
        (package / "inner.py").write_text(
            "from ebayes.numerics.compiling import inlined\n"
            f"@inlined\ndef helper(x):\n    return {factor} * x\n"
        )
        code = (
            "from kernels.outer import kernel as k; print(k(5), sum(k.stats.cache_hits.values()))"
        )
        done = run(before + code, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))
        assert done.returncode == 0, done.stderr
        return tuple(map(int, done.stdout.split()))

    return called


def test_a_kernel_is_compiled_again_after_an_edit_to_what_it_calls(kernel):
    found = [kernel(), kernel(), kernel(factor=3), kernel(factor=3, shift=1)]
    assert found == [(10, 0), (10, 1), (15, 0), (16, 0)]


@pytest.mark.parametrize(("ending", "kept"), [("nbi", 0), ("nbi", 40), ("nbc", 0), ("nbc", 400)])
def test_a_damaged_cache_is_mended(kernel, tmp_path, ending, kept):
    kernel()
    (path,) = (tmp_path / "cache").rglob(f"*.{ending}")
    path.write_bytes(path.read_bytes()[:kept])
    assert [kernel(), kernel()] == [(10, 0), (10, 1)]


def test_kernels_work_without_numbas_private_cache(kernel):
    assert kernel(
        before="import numba.core.ccallback, numba.core.caching as c; del c.FunctionCache; "
    ) == (10, 0)


@pytest.mark.skipif(sys.platform == "win32", reason="a process there cannot catch its end")
def test_a_terminated_writer_leaves_the_old_file_and_no_draft(tmp_path):
    (tmp_path / "out.csv").write_text("old")
    code = (
        "import pathlib, signal\nfrom ebayes.core.files import replacing\n"
        "with replacing(pathlib.Path('out.csv')) as draft:\n"
        "    draft.write_text('new'); signal.raise_signal(signal.SIGTERM)"
    )
    assert run(code, tmp_path).returncode == -signal.SIGTERM
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("out.csv", "old")]


def test_windows_gets_no_more_processes_than_it_can_wait_for(monkeypatch):
    asked = []

    def pool(count, _):
        asked.append(count)
        return ThreadPoolExecutor(1)

    monkeypatch.setattr(workers, "ProcessPoolExecutor", pool)
    monkeypatch.setattr(workers, "sys", type("sys", (), {"platform": "win32"}))
    assert workers.Workers(100, progress=False).map(abs, range(100), "") == [*range(100)]
    assert asked == [61]


def test_filters_are_as_they_were_after_threads_have_ignored_a_warning():
    def work(_):
        with quiet.ignoring("noise"):
            warnings.warn("noise", stacklevel=1)

    warnings.simplefilter("error")
    before = list(warnings.filters)
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(work, range(500)))
    assert warnings.filters == before
    assert not [p for p in ROOT.glob("ebayes/**/*.py") if "catch_warnings(" in p.read_text("utf-8")]


SAMPLE = """
import warnings, numba, scipy.sparse, scipy.special, ebayes as eb
model = eb.Normal("effect", "se", data=eb.datasets.load("eight_schools"))
exact, before = eb.fit(model, "quadrature").units, list(warnings.filters)
full = eb.sample(model, seed=0).units
assert warnings.filters == before
assert (abs(full.estimate - exact.estimate) < 4 * exact.sd / 1000**0.5).all()
"""


@sampling("normal")
def test_sampling_in_single_precision_and_with_the_users_filters(tmp_path):
    done = run(SAMPLE, tmp_path, PYTENSOR_FLAGS="floatX=float32")
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_a_users_own_model_in_single_precision(tmp_path):
    code = (
        "import ebayes as eb; from tests.marginals.imported.models import imported_schools;"
        "print(eb.sample(imported_schools(), seed=0).converged)"
    )
    assert run(code, tmp_path, PYTENSOR_FLAGS="floatX=float32").stdout.split() == ["True"]


@pytest.mark.slow
def test_sampling_without_numbas_private_names(monkeypatch):
    from ebayes.bayes import compat

    compat.load()
    from ebayes.bayes import programs, store

    monkeypatch.setattr(programs, "_compiled", {})
    monkeypatch.setattr(store, "_surroundings", lambda: __import__("numba.core.moved"))
    full, exact = (
        eb.sample(eight_schools(), seed=0).units,
        eb.fit(eight_schools(), "quadrature").units,
    )
    assert (abs(full.estimate - exact.estimate) < 4 * exact.sd / 1000**0.5).all()
