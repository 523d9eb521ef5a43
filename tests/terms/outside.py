"""A likelihood and two terms from outside the package, written against its public classes alone."""

import numpy as np
import pandas as pd

import ebayes as eb


class InverseGaussian(eb.Likelihood):
    """Positive records with the mean θ and the variance θ³/shape."""

    name, support = "InverseGaussian", (0.0, np.inf)
    link_name, noise = "log", "shape"

    @staticmethod
    def log_density(xp, y, shape, eta):
        distance = (y * xp.exp(-eta) - 1) ** 2 / y
        return (xp.log(shape / (2 * np.pi * y**3)) - shape * distance) / 2

    @staticmethod
    def random(rng, shape, theta):
        return rng.wald(theta, shape)

    @staticmethod
    def sampling_variance(theta):
        return theta**3


class Members(eb.Term):
    """members(a, b): a row belongs in equal parts to the groups that several columns name."""

    name = "members"

    def learn(self, table):
        return np.unique(table)

    def columns(self, table):
        return np.mean(
            [np.equal.outer(table[c].to_numpy(), self.labels.to_numpy()) for c in table], 0
        )


class Cycle(eb.Term):
    """cycle(month): a random walk around a circle, so that the last period is beside the first."""

    name = "cycle"

    def learn(self, table):
        return np.unique(table)

    def columns(self, table):
        return pd.get_dummies(pd.Categorical(table.iloc[:, 0], self.labels)).to_numpy()

    def penalty(self):
        steps = np.eye(len(self.labels))
        return steps - np.roll(steps, 1, axis=1)
