"""Models as people write them, with no role named. The data are simulated, or bundled."""

import numpy as np
import pandas as pd
from scipy.special import expit

import ebayes as eb
from tests.marginals.imported.models import pm

pt = pm.pytensorf.pt
RADON, SLEEP = eb.datasets.load("radon"), eb.datasets.load("sleep")


def radon(table=RADON):
    codes, names = pd.factorize(table.county)
    with pm.Model(coords={"county": names}) as model:
        county, floor = pm.Data("index", codes), pm.Data("floor", table.floor.to_numpy(float))
        mu, slope = pm.Normal("mu", 0, 10), pm.Normal("slope", 0, 1)
        tau, sigma = pm.Exponential("tau", 1), pm.Exponential("sigma", 1)
        alpha = pm.Deterministic("alpha", mu + tau * pm.Normal("z", dims="county"), dims="county")
        pm.Normal("y", alpha[county] + slope * floor, sigma, observed=table.log_radon.to_numpy())
    return model


def zero_sum(groups=150):
    rng, group = np.random.default_rng(0), np.repeat(range(groups), 4)
    y = rng.normal(2 + rng.normal(0, 0.8, groups)[group])
    with pm.Model() as model:
        effect = pm.ZeroSumNormal("effect", pm.HalfNormal("tau", 2), shape=groups)
        mean = pm.Normal("mu", 0, 10) + effect[group]
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=y)
    return model


def correlated_slopes():
    codes, names = pd.factorize(SLEEP.subject)
    with pm.Model(coords={"subject": names, "term": ["start", "days"]}) as model:
        root, _, _ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.HalfNormal.dist(50))
        z = pm.Normal("z", dims=("subject", "term"))
        effect = pm.Deterministic("effect", z @ root.T, dims=("subject", "term"))
        beta = pm.Normal("beta", [250, 0], 100, dims="term")
        mean = beta[0] + effect[codes, 0] + (beta[1] + effect[codes, 1]) * SLEEP.days.to_numpy()
        pm.Normal("y", mean, pm.HalfNormal("sigma", 50), observed=SLEEP.reaction)
    return model


def league(teams=14):
    rng, (home, away) = np.random.default_rng(0), np.nonzero(1 - np.eye(teams))
    attack, defence = rng.normal(0, 0.35, (2, teams))
    goals = rng.poisson(np.exp([0.4 + attack[home] - defence[away], attack[away] - defence[home]]))
    with pm.Model(coords={"team": [f"team {k}" for k in range(teams)]}) as model:
        base, advantage = pm.Normal("base", 0, 3), pm.Normal("advantage", 0, 1)
        sides = []
        for name in ("attack", "defence"):
            raw = pm.Normal(f"{name}_raw", 0, pm.HalfNormal(f"{name}_sd", 1), dims="team")
            sides.append(pm.Deterministic(name, raw - raw.mean(), dims="team"))
        attack, defence = sides
        at_home = pt.exp(base + advantage + attack[home] - defence[away])
        pm.Poisson("home_goals", at_home, observed=goals[0])
        pm.Poisson("away_goals", pt.exp(base + attack[away] - defence[home]), observed=goals[1])
    return model


def item_response(persons=150, items=20):
    rng = np.random.default_rng(0)
    ability, difficulty = rng.normal(0, 1.2, (persons, 1)), rng.normal(size=items)
    right = rng.random((persons, items)) < expit(ability - difficulty)
    with pm.Model() as model:
        ability = pm.Normal("ability", 0, pm.HalfNormal("sd", 2), shape=persons)
        difficulty = pm.Normal("difficulty", 0, 2, shape=items)
        pm.Bernoulli("right", logit_p=ability[:, None] - difficulty, observed=right)
    return model


def counts():
    rng, group = np.random.default_rng(0), np.repeat(range(40), 10)
    x = rng.normal(size=(400, 2))
    mean = np.exp(1.5 + x @ [0.4, -0.2] + rng.normal(0, 0.6, 40)[group])
    y = rng.negative_binomial(3, 3 / (3 + mean))
    return pd.DataFrame({"y": y, "a": x[:, 0], "b": x[:, 1], "g": group})


def negative_binomial():
    table = counts()
    with pm.Model() as model:
        site = pm.Normal("site", pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 2), shape=40)
        eta = site[table.g.to_numpy()] + table[["a", "b"]].to_numpy() @ pm.Normal("beta", shape=2)
        pm.NegativeBinomial("y", pt.exp(eta), pm.Gamma("alpha", 2, 0.2), observed=table.y)
    return model


def censored_survival():
    rng, centre = np.random.default_rng(0), np.repeat(range(30), 15)
    treated = rng.integers(2, size=450)
    times = np.exp(1 + 0.5 * treated + rng.normal(0, 0.5, 30)[centre]) * rng.weibull(1.5, 450)
    with pm.Model() as model:
        frailty = pm.Normal("frailty", 0, pm.HalfNormal("tau", 1), shape=30)
        eta = pm.Normal("mu", 0, 5) + pm.Normal("benefit", 0, 2) * treated + frailty[centre]
        lifetime = pm.Weibull.dist(pm.Gamma("shape", 2, 1), pt.exp(eta))
        pm.Censored("time", lifetime, lower=None, upper=6, observed=np.minimum(times, 6))
    return model


def hsgp():
    rng, x = np.random.default_rng(0), np.linspace(0, 10, 150)
    y = rng.normal(np.sin(2 * x) + 0.5 * np.cos(3.1 * x), 0.3)
    with pm.Model() as model:
        length, height = pm.InverseGamma("length", 3, 2), pm.HalfNormal("height", 2)
        kernel = height**2 * pm.gp.cov.Matern52(1, length)
        f = pm.gp.HSGP(m=[30], c=1.5, cov_func=kernel).prior("f", X=x[:, None])
        pm.Normal("y", f, pm.HalfNormal("sigma", 1), observed=y)
    return model


def shares():
    rng = np.random.default_rng(0)
    return rng.multinomial(80, rng.dirichlet([12, 8, 5], 60))


def dirichlet_multinomial():
    with pm.Model() as model:
        weights = pm.Dirichlet("typical", np.ones(3)) * pm.LogNormal("strength", 2, 2)
        pm.Multinomial("y", 80, pm.Dirichlet("shares", weights, shape=(60, 3)), observed=shares())
    return model


def ratings():
    rng, judge = np.random.default_rng(0), np.repeat(range(30), 12)
    x = rng.normal(size=360)
    rating = np.digitize(rng.logistic(x + rng.normal(size=30)[judge]), [-1.5, 0, 1.5])
    return pd.DataFrame({"rating": rating, "x": x, "judge": judge})


def ordered_ratings():
    table = ratings()
    with pm.Model() as model:
        cuts = pm.Normal("cuts", [-1, 0, 1], 10, transform=pm.distributions.transforms.ordered)
        judge = pm.Normal("judge", 0, pm.HalfNormal("tau", 3), shape=30)
        eta = pm.Normal("beta", 0, 10) * table.x.to_numpy() + judge[table.judge.to_numpy()]
        pm.OrderedLogistic("y", eta, cuts, observed=table.rating)
    return model


def series(length):
    rng = np.random.default_rng(1)
    return np.cumsum(rng.normal(0, 0.1, length)) + rng.normal(0, 0.5, length)


def random_walk(length=400):
    with pm.Model() as model:
        step, first = pm.HalfNormal("step", 1), pm.Normal.dist(0, 5)
        level = pm.GaussianRandomWalk("level", sigma=step, init_dist=first, shape=length)
        pm.Normal("y", level, pm.HalfNormal("sigma", 1), observed=series(length))
    return model


def lattice(side):
    rng, (row, column) = np.random.default_rng(0), np.divmod(np.arange(side**2), side)
    neighbours = (np.abs(row[:, None] - row) + np.abs(column[:, None] - column) == 1).astype(int)
    return neighbours, rng.poisson(20 * np.exp(0.5 * np.sin(row / 2) * np.cos(column / 3)))


def disease_map(side=11):
    neighbours, cases = lattice(side)
    with pm.Model() as model:
        field = pm.HalfNormal("sd", 1) * pm.ICAR("phi", W=neighbours)
        risk = pm.Deterministic("risk", pt.exp(pm.Normal("mu", 0, 2) + field))
        pm.Poisson("cases", 20 * risk, observed=cases)
    return model


def with_gaps():
    rng, group = np.random.default_rng(0), np.repeat(range(25), 8)
    x = rng.normal(1, 2, 200)
    y = rng.normal(0.5 * x + rng.normal(size=25)[group], 0.7)
    x[rng.permutation(200)[:30]] = np.nan
    return pd.DataFrame({"y": y, "x": x, "g": group})


def imputed():
    y, x, group = (values.to_numpy() for _, values in with_gaps().items())
    with pm.Model() as model:
        x = pm.Normal("x", pm.Normal("x_mean", 0, 5), pm.HalfNormal("x_sd", 5), observed=x)
        effect = pm.Normal("effect", pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 2), shape=25)
        mean = effect[group] + pm.Normal("slope", 0, 2) * x
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=y)
    return model


def from_bambi():
    import bambi

    model = bambi.Model("reaction ~ days + (days | subject)", SLEEP)
    model.build()
    return model.backend.model


def nested():
    rng, school = np.random.default_rng(0), np.repeat(range(25), 4)
    room = np.repeat(range(100), 5)
    y = rng.normal(rng.normal(rng.normal(size=25)[school], 0.7)[room])
    with pm.Model() as model:
        schools = pm.Normal("school", pm.Normal("mu", 0, 5), pm.HalfNormal("between", 2), shape=25)
        rooms = pm.Normal("room", schools[school], pm.HalfNormal("within", 2))
        pm.Normal("y", rooms[room], pm.HalfNormal("sigma", 2), observed=y)
    return model


def proportions():
    rng, group = np.random.default_rng(0), np.repeat(range(30), 8)
    x = rng.normal(size=(240, 2))
    mean = expit(x @ [0.5, -0.3] + rng.normal(0, 0.6, 30)[group])
    y = rng.beta(20 * mean, 20 * (1 - mean))
    return pd.DataFrame({"y": y, "a": x[:, 0], "b": x[:, 1], "g": group})


def beta_regression():
    table = proportions()
    y, x, group = table.y.to_numpy(), table[["a", "b"]].to_numpy(), table.g.to_numpy()
    with pm.Model() as model:
        eta = pm.Normal("mu", 0, 3) + (x * pm.Normal("beta", shape=2)).sum(axis=1)
        effect = pm.Deterministic("effect", pm.HalfNormal("tau", 1) * pm.Normal("z", shape=30))
        share = pt.clip(pm.math.invlogit(eta + effect[group]), 1e-9, 1 - 1e-9)
        pm.Beta("y", mu=share, nu=pm.Gamma("precision", 2, 0.05), observed=y)
    return model
