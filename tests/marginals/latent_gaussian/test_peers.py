"""Fits with grouping terms, through the command line, against lme4, glmmTMB and metafor."""

import json

import numpy as np
import pytest

from tests.support import ROOT, command_json

CASES = json.loads((ROOT / "tests/cases/levels.json").read_text())


def agree(expected, found):
    if isinstance(expected, dict):
        return all(agree(value, found[key]) for key, value in expected.items())
    return np.all(np.abs(np.subtract(expected, found)) <= 1e-3 * np.maximum(1, np.abs(expected)))


@pytest.mark.parametrize("name", CASES)
def test_case(name):
    case = CASES[name]
    paths = (ROOT / folder / case["file"] for folder in ("tests/cases/levels", "ebayes/datasets"))
    fit = command_json("fit", next(path for path in paths if path.exists()), *case["args"])
    first = [unit["estimate"] for unit in fit["units"][:8]]
    found = fit["prior"] | {"first_estimates": first, "log_marginal": fit["log_marginal"]}
    assert agree(case["expect"], found)
    assert (fit["converged"], fit["boundary"]) == (True, name == "dye_boundary")
    assert set(fit.get("effects", ())) == set(case["expect"].get("levels", ()))
