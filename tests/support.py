"""Reference figures, and the models that many tests share."""

import json
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import ebayes as eb
from ebayes.cli.commands import app
from ebayes.marginals.registry import CONJUGATE, priors_for

ROOT = Path(__file__).parents[1]
PEERS = json.loads((ROOT / "tests/cases/peers.json").read_text())
HARD = {case["case"]: case for case in json.loads((ROOT / "tests/cases/hard.json").read_text())}


def methods_of(family):
    return list(CONJUGATE[family.kind][0].methods)


def priors_of(family):
    return [prior.name for prior in priors_for(family.kind)]


def spread_name(family):
    return priors_for(family.kind)[0].spread_name


def toxoplasmosis(mean=0):
    return eb.Normal("rate", "se", data=eb.datasets.load("toxoplasmosis"), unit="city", mean=mean)


def eight_schools():
    return eb.Normal("effect", "se", data=eb.datasets.load("eight_schools"), unit="school")


def milk():
    areas = eb.datasets.load("milk")
    return eb.Normal("expenditure", "se", data=areas, unit="area", mean="~ C(region)")


def rat_tumors():
    return eb.Binomial("tumors", "rats", data=eb.datasets.load("rat_tumors"), unit="experiment")


def pumps():
    return eb.Poisson("failures", "thousand_hours", data=eb.datasets.load("pumps"), unit="pump")


def lip_cancer():
    districts = eb.datasets.load("lip_cancer")
    return eb.Poisson("cases", "expected", data=districts, unit="district", mean="~ outdoor_share")


def correlated(k=12, seed=0):
    """Simulated estimates, and the covariance of their errors."""
    rng = np.random.default_rng(seed)
    sd = rng.uniform(0.5, 1.5, k)
    cov = 0.6 ** np.abs(np.subtract.outer(range(k), range(k))) * np.outer(sd, sd)
    return rng.multivariate_normal(rng.normal(3, 2, k), cov), cov


def periodontal():
    cov = [["var_probing_depth", "covariance"], ["covariance", "var_attachment_level"]]
    trials = eb.datasets.load("periodontal")
    return eb.MultiNormal(["probing_depth", "attachment_level"], cov=cov, data=trials, unit="trial")


def vectors(size, width, rank=None, seed=0, missing=0.1):
    """Simulated vectors with missing cells, and the covariance of each one's errors."""
    rng = np.random.default_rng(seed)
    roots = rng.normal(0, 0.3, (size, width, width)) + 0.7 * np.eye(width)
    loadings = (rng.normal(0, 0.7, (width, width)) + 2 * np.eye(width))[:rank]
    truth = rng.normal(size=(size, len(loadings))) @ loadings
    y = truth + np.einsum("ncd,nd->nc", roots, rng.normal(size=(size, width)))
    return np.where(rng.random(y.shape) < missing, np.nan, y), roots @ roots.swapaxes(1, 2)


def column(fit, name="estimate"):
    return fit.units[name].to_numpy()


def refused(*words):
    """Expects an InputError whose message holds these patterns, in this order."""
    return pytest.raises(eb.InputError, match=".*".join(words))


def command(line, *more, stdin=None):
    return CliRunner().invoke(app, [*line.split(), *map(str, more)], stdin, catch_exceptions=False)


def command_json(line, *more, stdin=None):
    result = command(line, *more, "--format", "json", stdin=stdin)
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout, parse_constant=pytest.fail)


def sampling(family):
    """Tests that sample one family share a process, and so share its compiled twins."""
    return pytest.mark.xdist_group(family)


def interpreted(twin, outputs):
    outputs = twin.replace_rvs_by_values(outputs)
    return twin.compile_fn(
        outputs, inputs=twin.value_vars, mode="FAST_COMPILE", on_unused_input="ignore"
    )


def value_shapes(twin):
    shapes = {}
    for rv in twin.free_RVs:
        shape = [len(twin.coords[d]) for d in twin.named_vars_to_dims.get(rv.name, ())]
        value = twin.rvs_to_values[rv]
        if value.name.endswith("_zerosum__"):
            shape = [shape[0] - 1]
        elif hasattr(twin.rvs_to_transforms[rv], "field"):
            shape = [twin.rvs_to_transforms[rv].size]
        elif value.name.endswith("_partial__"):
            shape = [len(twin.rvs_to_transforms[rv].lkj.beta)]
        shapes[value.name] = shape
    return shapes


def random_point(twin, rng):
    return {name: rng.normal(0, 0.3, shape) for name, shape in value_shapes(twin).items()}


def unconstrained(twin, draw):
    """The point at which the twin's free variables have these values."""
    import pytensor.tensor as pt
    from pytensor.graph.replace import clone_replace

    known, point = {rv: pt.constant(draw[rv.name], dtype=rv.dtype) for rv in twin.free_RVs}, {}
    for rv, value in known.items():
        if (transform := twin.rvs_to_transforms[rv]) is not None:
            value = clone_replace(transform.forward(value, *rv.owner.inputs), known)
        point[twin.rvs_to_values[rv].name] = value.eval(mode="FAST_COMPILE")
    return point
