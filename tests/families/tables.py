"""A model of each kind, on a simulated table."""

import numpy as np

import ebayes as eb
from benchmarks.family_tables import KINDS as KINDS
from benchmarks.family_tables import simulated as simulated


def model(kind, mean="x + (1 | g)", seed=0, **more):
    table, arguments, _ = simulated(kind, np.random.default_rng(seed))
    return eb.from_formula(f"y ~ {mean}", table, **arguments | more)
