"""The timed problems, and how each peer fits them. Every fitter returns its coefficients."""

from dataclasses import dataclass

import numpy as np
import statsmodels.api as sm

import cirls_py as cirls

FAMILIES = {
    "poisson": sm.families.Poisson,
    "binomial": sm.families.Binomial,
    "normal": sm.families.Gaussian,
}


@dataclass
class Workload:
    """A standard normal design with an intercept; about half the constraints bind."""

    rows: int
    width: int
    family: str
    increasing: bool

    def __post_init__(self):
        rng, count = np.random.default_rng(0), self.width - 1
        self.X = rng.standard_normal((self.rows, self.width))
        self.X[:, 0] = 1
        if self.increasing:
            # Every other step goes down.
            slopes = np.linspace(-1, 1, count) + 2.5 / count * (-1.0) ** np.arange(count)
            self.Cmat = np.diff(np.eye(self.width)[1:], axis=0)
        else:
            slopes, self.Cmat = rng.standard_normal(count), np.eye(self.width)[1:]
        eta = 0.5 + self.X[:, 1:] @ slopes / np.linalg.norm(slopes) * 0.7
        if self.family == "normal":
            self.y = eta + 1e-3 * rng.standard_normal(self.rows)
        elif self.family == "poisson":
            self.y = rng.poisson(np.exp(eta)).astype(float)
        else:
            self.y = (rng.logistic(size=self.rows) < eta).astype(float)

    def deviance(self, params):
        family = FAMILIES[self.family]()
        return family.deviance(self.y, family.fitted(self.X @ params))

    def results(self, solver="hinge"):
        model = cirls.ConstrainedGLM(self.y, self.X, FAMILIES[self.family](), Cmat=self.Cmat)
        return model.fit(qp_solver=solver)

    def ours(self, solver="hinge"):
        return self.results(solver).params

    def statsmodels(self):
        return sm.GLM(self.y, self.X, FAMILIES[self.family]()).fit().params

    def glum(self):
        from glum import GeneralizedLinearRegressor

        if self.increasing:
            rows = {"A_ineq": -self.Cmat[:, 1:], "b_ineq": np.zeros(len(self.Cmat))}
        else:
            rows = {"lower_bounds": np.zeros(self.width - 1)}
        fit = GeneralizedLinearRegressor(family=self.family, alpha=0, **rows)
        fit.fit(self.X[:, 1:], self.y)
        return np.r_[fit.intercept_, fit.coef_]

    def cvxpy(self):
        import cvxpy as cp

        params = cp.Variable(self.width)
        eta = self.X @ params
        loss = cp.sum(cp.exp(eta)) - self.y @ eta
        cp.Problem(cp.Minimize(loss / self.rows), [self.Cmat @ params >= 0]).solve(cp.CLARABEL)
        return params.value

    def quadprog(self):
        """Return one bare call, whose matrices are formed beforehand."""
        from quadprog import solve_qp

        arguments = self.X.T @ self.X, self.y @ self.X, self.Cmat.T.copy(), np.zeros(len(self.Cmat))
        return lambda: solve_qp(*arguments)[0]


WORKLOADS = {
    "small": lambda: Workload(500, 10, "poisson", increasing=True),
    "medium": lambda: Workload(20_000, 30, "poisson", increasing=True),
    "tall": lambda: Workload(1_000_000, 50, "poisson", increasing=False),
    "wide": lambda: Workload(10_000, 500, "binomial", increasing=False),
    "chain": lambda: Workload(5_000, 1_000, "normal", increasing=True),
}
