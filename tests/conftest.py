import gc
import importlib
import os
import warnings
from pathlib import Path

from hypothesis import settings

# The tests run in several processes, whose thread pools would otherwise fight for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"
# They share their compiled twins, apart from the user's.
os.environ.setdefault("EBAYES_CACHE", str(Path(__file__).parents[1] / ".twin_cache"))
# Compilers leave millions of objects, which the collector would walk again and again.
gc.set_threshold(200_000, 50, 50)

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=50)
settings.load_profile("seeded")


def pytest_configure(config):
    """ArviZ 0.23 stamps a file at each day's first import, and two workers would race for it."""
    if config.getoption("numprocesses", None) and not hasattr(config, "workerinput"):
        with warnings.catch_warnings(action="ignore"):
            importlib.import_module("arviz")
