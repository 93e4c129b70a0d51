"""The problems whose answers from glum and glmnet are stored in ``reference/lasso.json``."""

from typing import NamedTuple

import numpy as np


class Case(NamedTuple):
    family: str
    rows: int
    columns: int
    lam: float
    ridge: float = 0.0
    nonnegative: bool = False


CASES = {
    "gaussian": Case("gaussian", 120, 12, 9.0),
    "gaussian, wide": Case("gaussian", 30, 70, 3.0),
    "gaussian, wide, signs": Case("gaussian", 30, 70, 1.5, nonnegative=True),
    "poisson, signs": Case("poisson", 150, 12, 6.0, nonnegative=True),
    "poisson, elastic net": Case("poisson", 150, 12, 8.0, ridge=20.0),
    "binomial": Case("binomial", 200, 12, 4.0),
    "binomial, wide": Case("binomial", 40, 60, 1.5),
    "gamma": Case("gamma", 150, 12, 7.0),
    "cox": Case("cox", 150, 12, 6.0),
}


def sample(name):
    """Return correlated columns, a response, and times for Cox's model."""
    family, rows, columns, *_ = CASES[name]
    rng = np.random.RandomState(list(CASES).index(name))  # whose stream never changes
    X = rng.normal(size=(rows, columns)) + 0.6 * rng.normal(size=(rows, 1))
    eta = X[:, :4] @ [0.6, -0.5, 0.3, 0.2]
    responses = {
        "gaussian": eta + rng.normal(size=rows),
        "poisson": rng.poisson(np.exp(eta)),
        "binomial": rng.binomial(1, 1 / (1 + np.exp(-eta))),
        "gamma": rng.gamma(3, np.exp(eta) / 3),
        "cox": rng.binomial(1, 0.7, rows),
    }
    return X, responses[family].astype(float), rng.exponential(np.exp(-eta))
