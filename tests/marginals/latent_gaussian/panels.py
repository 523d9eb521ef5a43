"""A simulated panel on a small map, and its terms' covariances as whole matrices."""

import numpy as np
import pandas as pd
from scipy.special import expit

from tests.marginals.latent_gaussian.tables import model

# A block of nine areas, a chain of three, and an island. Area 4 and the year 2003 have no rows.
PAIRS = [(a, a + 1) for a in (0, 1, 3, 4, 6, 7, 9, 10)] + [(a, a + 3) for a in range(6)]
MAP = pd.DataFrame([*PAIRS, (12, None)], columns=["first", "second"])
YEARS = np.arange(2000, 2008)


def simulated(seed=0):
    rng = np.random.default_rng(seed)
    area, year = (own.ravel() for own in np.meshgrid(range(13), YEARS, indexing="ij"))
    table = pd.DataFrame({"area": area, "year": year, "top": area % 5, "x": rng.normal(size=104)})
    eta = 0.3 * table.x + np.sin(year) / 2 + 0.3 * (area % 3 + area % 5 - 3)
    eta += rng.multivariate_normal(0 * year, covariance("ar1(year | area)", table, 0.7) / 4)
    own, n = eta + rng.normal(0, 0.3, 104), rng.integers(1, 40, 104)
    table = table.assign(
        n=n, se=n**-0.5, y=rng.normal(own, n**-0.5), yes=rng.binomial(1, expit(eta))
    )
    table = table.assign(hits=rng.binomial(n, expit(own)), events=rng.poisson(n * np.exp(own) / 2))
    return table[(area != 4) & (year != 2003) & (rng.random(104) > 0.1)].reset_index(drop=True)


def scaled(precision):
    inverse = np.linalg.pinv(precision, hermitian=True, rtol=1e-10)
    return inverse / np.exp(np.log(np.diag(inverse)).mean())


def covariance(key, table, rho=None):
    """That of a term's effects on the rows, at an sd of one. Later years continue the walks."""
    area, year = table.area.to_numpy(), table.year.to_numpy()
    same = np.equal.outer(area, area) if "| area" in key else 1
    if key == "top":
        return np.equal.outer(area % 5, area % 5)
    if key.startswith("ar1"):
        return float(rho) ** np.abs(np.subtract.outer(year, year)) * same
    if key.startswith("spatial"):
        links, whole = np.zeros((13, 13)), np.eye(13)
        links[tuple(np.transpose(PAIRS))] = 1
        laplacian = np.diag((links + links.T).sum(axis=0)) - links - links.T
        for part in (slice(9), slice(9, 12)):
            whole[part, part] = scaled(laplacian[part, part])
        return whole[np.ix_(area, area)]
    order = int(key[2])
    steps = np.diff(np.eye(8), order, axis=0)
    moves = list(np.linalg.pinv(steps))
    scale = np.exp(np.log(np.square(moves).sum(axis=1)).mean())
    moves = [np.r_[own, np.zeros(4)] for own in moves]
    for new in np.eye(len(moves[0]))[-4:]:
        moves.append(new + (moves[-1] if order == 1 else 2 * moves[-1] - moves[-2]))
    own = np.array(moves)[year - 2000]
    return own @ own.T / scale * same


def fitted_covariance(prior, table):
    levels = prior["levels"].items()
    return sum(v["sd"]["Intercept"] ** 2 * covariance(k, table, v.get("rho")) for k, v in levels)


PANEL = simulated()
MEANS = [
    "~ x + spatial(area)",
    "~ x + ar1(year | area)",
    "~ x + rw1(year) + (1 | top)",
    "~ x + rw2(year) + spatial(area)",
    "~ x + rw1(year | area) + ar1(year)",
]


def panel_model(kind, mean, data=PANEL, **more):
    return model(kind, mean, data, **{"neighbours": MAP} if "spatial" in mean else {}, **more)
