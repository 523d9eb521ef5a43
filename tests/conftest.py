import gc
import os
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
