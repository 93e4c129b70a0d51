"""Simulate the cover and width of intervals and bands, and the size of the tests.

``python -m tests.benchmarks.coverage [part ...] [--only PATTERN] [--replicates N]`` prints the
tables of docs/coverage.md, with a miss in bold, and fails if there is one. Each setting has its own
seed, so ``--only`` repeats its rows exactly.
"""

import re
import sys
import warnings
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import optimize, special, stats

import cirls_py as cirls

from .study import ALPHA, covers, run, show

N, NSIM = 500, 1000
LEAST_COVER, MOST_WIDTH, MOST_SIZE = 93.5, 1.16, 7.0
LEAST_BAND_COVER, LEAST_PENALISED_COVER = 94.0, 93.0

# Each family with its baseline linear predictor, and a way to draw outcomes from their means.
FAMILIES = {
    "Gaussian": (sm.families.Gaussian(), 0.0, lambda rng, mu: rng.normal(mu)),
    "Poisson": (sm.families.Poisson(), 1.0, lambda rng, mu: rng.poisson(mu)),
    "logistic": (sm.families.Binomial(), 0.0, lambda rng, mu: rng.binomial(1, mu)),
}


@dataclass
class Setting:
    """A fixed design, the true coefficients, and the functionals to cover."""

    name: str
    X: np.ndarray
    constraints: dict
    truth: np.ndarray
    targets: dict
    all_bind: bool


def non_negative(base, noise):
    x = np.random.default_rng(0).normal(size=(N, 2)) @ [[1, 0.5], [0, 0.75**0.5]]
    X = sm.add_constant(x)
    se = noise * np.linalg.inv(X.T @ X)[1, 1] ** 0.5
    for size in (0, 1, 4):
        truth, row = np.array([base, size * se, 0.1]), np.eye(3)[1]
        yield Setting(f"β ≥ 0, at {size} SE", X, {"Cmat": row}, truth, {"β": row}, size == 0)


def increasing(base, noise, count):
    unit, index = np.eye(count), np.arange(count)
    X, Cmat, se = unit[np.arange(N) % count], np.diff(unit, axis=0), noise * (count / N) ** 0.5
    targets = {"first": unit[0], "middle": unit[count // 2], "last − first": unit[-1] - unit[0]}
    shapes = {"flat": 0 * index, "stepped": 3 * (index >= count // 2), "sloped": index / 2}
    if count == 5:  # twelve levels this steep would separate a logistic fit
        shapes["steep"] = 2 * index
    for name, shape in shapes.items():
        truth = base + se * (shape - shape.mean())
        yield Setting(f"{count} levels, {name}", X, {"Cmat": Cmat}, truth, targets, name == "flat")


def convex(base, noise):
    x = np.linspace(0, 1, N)
    fit = cirls.glm("y ~ bs(x, df=6)", {"x": x, "y": x}, constraints=cirls.shape("x", "cvx")).fit()
    X, constraints = fit.model.exog, {"Cmat": fit.Cmat, "lb": fit.lb, "ub": fit.ub}
    targets = {"x = 0": X[0], "x = 0.25": X[N // 4], "x = 0.5": X[N // 2]}
    for name, curve in {"straight": x - 0.5, "curved": 2 * (x - 0.5) ** 2}.items():
        truth = np.linalg.lstsq(X, base + noise * curve / 2, rcond=None)[0]
        yield Setting(f"convex, {name}", X, constraints, truth, targets, name == "straight")


def simplex(base, noise):
    X = sm.add_constant(np.random.default_rng(0).normal(scale=noise / 2, size=(N, 5)))
    unit, truth = np.eye(6), np.array([base, 0.5, 0.3, 0.2, 0, 0])
    constraints = {"constraints": cirls.simplex("x1", "x2", "x3", "x4", "x5")}
    targets = {"weight 0.5": unit[1], "weight 0.2": unit[3], "weight 0": unit[5]}
    yield Setting("simplex", X, constraints, truth, targets, False)


def lags(base, noise, count, correlation=0.0):
    distance = np.abs(np.subtract.outer(*[np.arange(count)] * 2))
    root = np.linalg.cholesky(correlation**distance)
    X = sm.add_constant(np.random.default_rng(0).normal(size=(N, count)) @ root.T)
    se, unit = noise * np.linalg.inv(X.T @ X).diagonal()[1:] ** 0.5, np.eye(count + 1)[1:]
    sizes = {f"at {size} SE": size for size in (0, 0.3, 1, 2)}
    if correlation:
        sizes = {"three real": 2.0 * (np.arange(count) < 3)}
    for name, size in sizes.items():
        truth, targets = np.r_[base, size * se], {"total": unit.sum(axis=0)}
        yield Setting(f"{count} lags, {name}", X, {"Cmat": unit}, truth, targets, not np.any(size))


def tree(base, noise, count=8):
    unit = np.eye(count)
    X, Cmat, se = unit[np.arange(N) % count], unit[1:] - unit[0], noise * (count / N) ** 0.5
    targets = {"control": unit[0], "last − control": Cmat[-1]}
    for size in (0, 1):
        truth = base + size * se * (np.arange(count) > 0)
        yield Setting(f"tree, {size} SE above", X, {"Cmat": Cmat}, truth, targets, size == 0)


def weakly_coupled(base, noise, count=12):
    """A free slope, a share of whose variance lies in the span of the non-negative ones."""
    columns = np.random.default_rng(0).normal(size=(N, count + 2))
    columns[:, 0] = 1.0
    Q = np.linalg.qr(columns)[0][:, 1:] * N**0.5
    unit, se = np.eye(count + 2), noise / N**0.5
    for share in (0.01, 0.1, 0.5):
        X = sm.add_constant(Q)
        X[:, 1] = (1 - share) ** 0.5 * Q[:, 0] + (share / count) ** 0.5 * Q[:, 1:].sum(axis=1)
        for size in (0, 0.4):
            truth = np.r_[base, 2 * se, np.full(count, size * se)]
            name = f"12 signs at {size} SE, R² = {share}"
            yield Setting(name, X, {"Cmat": unit[2:]}, truth, {"free slope": unit[1]}, size == 0)


def settings(family, base):
    """Scale the effects by `noise`, the standard error that one observation gives."""
    noise = float(family.weights(family.fitted(np.array([base])))[0]) ** -0.5
    yield from non_negative(base, noise)
    yield from increasing(base, noise, 5)
    yield from increasing(base, noise, 12)
    yield from convex(base, noise)
    yield from simplex(base, noise)
    yield from lags(base, noise, 8)
    yield from lags(base, noise, 22)
    yield from lags(base, noise, 15, correlation=0.7)
    yield from tree(base, noise)
    yield from weakly_coupled(base, noise)


def samples(options):
    """Yield each chosen setting, with a generator of fits for each family."""

    def fits(setting, family, draw, key):
        rng, mu = np.random.default_rng(key), family.fitted(setting.X @ setting.truth)
        for seed in range(options.replicates):
            model = cirls.ConstrainedGLM(draw(rng, mu), setting.X, family, **setting.constraints)
            yield model.fit(nsim=NSIM, seed=seed)

    by_family = [list(settings(family, base)) for family, base, _ in FAMILIES.values()]
    for j, versions in enumerate(zip(*by_family)):
        if re.search(options.only, versions[0].name):
            each = enumerate(zip(versions, FAMILIES.values()))
            yield [(setting, fits(setting, f[0], f[2], [i, j])) for i, (setting, f) in each]


def intervals(options):
    """Cover, by the truth's p-value; widths and the draws' cover in every tenth sample."""
    yield "setting", "target", "cover", "by family", "width", "simulation cover"
    for versions in samples(options):
        cover, ratios, drawn = [], [], []
        for setting, fits in versions:
            rows = np.array(list(setting.targets.values()))
            true = rows @ setting.truth
            accepted, widths = [], []
            for replicate, fit in enumerate(fits):
                test = fit.t_test((rows, true))
                accepted.append(np.atleast_1d(test.pvalue) > ALPHA)
                if replicate % 10 == 0:
                    ends = test.conf_int(ALPHA)
                    assert (covers(ends, true) == 100 * accepted[-1]).all()
                    wald = fit.uncons().t_test(rows).conf_int(ALPHA)
                    widths.append(np.diff([ends, wald])[..., 0])
                    if not cover:
                        drawn.append(covers(test.conf_int(ALPHA, "simulation"), true))
            cover.append(100 * np.mean(accepted, axis=0))
            ratios.append(np.divide(*np.mean(widths, axis=0)))
        cover, widest, drawn = np.transpose(cover), np.max(ratios, axis=0), np.mean(drawn, axis=0)
        for i, target in enumerate(setting.targets):
            own = show(cover[i].mean(), LEAST_COVER), show(cover[i])
            others = show(widest[i], most=MOST_WIDTH, digits=2), show(drawn[i], digits=0)
            yield "" if i else setting.name, target, *own, *others


def tests(options):
    """The size of the joint test and of `test_constraints`, in half as many samples."""
    yield "setting", "`wald_test`", '`null="constraints"`', '`null="equality"`'
    for versions in samples(options):
        setting = versions[0][0]
        if not (setting.all_bind or re.search("simplex|sloped", setting.name)):
            continue
        nulls = ("constraints", "equality") if setting.all_bind else ("constraints",)
        rejects = [
            rejections(fit, each.truth, nulls)
            for each, fits in versions
            for fit in islice(fits, options.replicates // 2)
        ]
        cells = [show(size, most=MOST_SIZE) for size in 100 * np.mean(rejects, axis=0)]
        yield setting.name, *cells, *[""] * (3 - len(cells))


def rejections(fit, truth, nulls):
    rows = np.eye(len(truth))[1:]
    pvalues = [fit.test_constraints(null, NSIM // 2).pvalue for null in nulls]
    return np.array([fit.wald_test((rows, rows @ truth)).pvalue, *pvalues]) <= ALPHA


RISKS = special.expit(np.linspace(*special.logit([0.01, 0.6]), 6))
# The true means, the subjects in each cell (None for counts), and the levels that are judged.
SPARSE = {
    "6 doses of 10": (RISKS, 10, range(6)),
    "6 doses of 20": (RISKS, 20, range(6)),
    "6 Poisson counts, 0.5 to 6": (np.geomspace(0.5, 6, 6), None, range(6)),
    "24 flat cells of 10, at 20%": (np.full(24, 0.2), 10, [0, 12, 23]),
    "24 flat Poisson counts of 15": (np.full(24, 15.0), None, [0, 12, 23]),
}


def sparse(options):
    """Increasing levels with few events. Cover is judged by the truth's p-value."""
    yield "setting", "cover, by level", 'with `method="profile"`', "width"
    for j, (name, (means, size, levels)) in enumerate(SPARSE.items()):
        if not re.search(options.only, name):
            continue
        family = sm.families.Binomial() if size else sm.families.Poisson()
        unit, rng = np.eye(len(means)), np.random.default_rng([3, j])
        rows, true, accepted, widths = unit[levels], family.link(means[levels]), [], []
        # One or two extreme counts decide a cell's cover, so each gets its exact share of samples.
        shares = stats.qmc.LatinHypercube(len(means), seed=rng).random(options.replicates)
        counts = (stats.binom(size, means) if size else stats.poisson(means)).ppf(shares)
        for replicate, events in enumerate(counts):
            y = np.c_[events, size - events] if size else events
            fit = cirls.ConstrainedGLM(y, unit, family, Cmat=np.diff(unit, axis=0)).fit()
            covered = np.array([surely_accepted(events, size, i, means[i]) for i in levels])
            covered &= fit._uncertainty.default_method() == "likelihood"
            if (doubtful := ~covered).any():
                covered[doubtful] = fit.t_test((rows[doubtful], true[doubtful])).pvalue > ALPHA
            accepted.append([covered, fit.t_test((rows, true), method="profile").pvalue > ALPHA])
            if replicate % 20 == 0:
                ends = fit.get_prediction(rows).conf_int(alpha=ALPHA)
                assert (covers(ends, means[levels]) == 100 * covered).all()
                widths.append([np.diff(ends).sum(), exact_widths(events[levels], size).sum()])
        cover, ratio = 100 * np.mean(accepted, axis=0), np.divide(*np.mean(widths, axis=0))
        yield name, show(cover[0], LEAST_COVER), show(cover[1]), show(ratio, 0, MOST_WIDTH, 2)


def surely_accepted(events, size, level, mean):
    """Say, with no refit, whether a mean passes the test on one degree of freedom."""
    observed = events / (size or 1)

    def deviance(means):
        rest = special.xlogy(size - events, 1 - means) if size else -means
        return -2 * (special.xlogy(events, means) + rest).sum()

    def isotonic(values):
        return optimize.isotonic_regression(values).x if len(values) else values

    below, above = isotonic(observed[:level]), isotonic(observed[level + 1 :])
    rise = deviance(np.r_[below.clip(max=mean), mean, above.clip(mean)]) - deviance(
        isotonic(observed)
    )
    return rise < special.chdtri(1, ALPHA)


def exact_widths(events, size):
    """Return the width of each cell's own Clopper-Pearson or Garwood interval."""
    if size:
        low = stats.beta.ppf(ALPHA / 2, events, size - events + 1)
        high = np.nan_to_num(stats.beta.isf(ALPHA / 2, events + 1, size - events), nan=1.0)
    else:
        low, high = stats.gamma.ppf(ALPHA / 2, events), stats.gamma.isf(ALPHA / 2, events + 1)
    return high - np.nan_to_num(low)


def curves(options, part, cases, replicates):
    """Yield each chosen case's name and true curve, with a generator of fits for each family."""

    def fits(key, family, base, draw, term, x, curve, **words):
        rng, noise = np.random.default_rng(key), family.weights(family.fitted(base * np.ones(1)))
        truth = lambda at: base + (curve(at) - 0.5) * noise[0] ** -0.5  # noqa: E731
        for _ in range(replicates):
            data = pd.DataFrame({"x": x, "y": draw(rng, family.fitted(truth(x)))})
            yield cirls.glm(f"y ~ {term}", data, family=family, **words).fit(nsim=100), truth

    for j, (name, (*case, words)) in enumerate(cases.items()):
        if re.search(options.only, name):
            each = enumerate(FAMILIES.values())
            yield name, [fits([part, i, j], *family, *case, **words) for i, family in each]


RISING = {"constraints": cirls.shape("x", "inc")}
SMOOTH, LEVELS = np.linspace(0, 1, N), np.arange(N) % 8


def bands(options):
    """Simultaneous bands for an increasing effect, against its start; a family each."""
    yield "setting", "cover", "width over the pointwise"
    cases = {
        "8 levels, flat": ("C(x)", LEVELS, lambda x: 0.5 + 0 * x, RISING),
        "8 levels, sloped": ("C(x)", LEVELS, lambda x: x / 7, RISING),
        "spline, quadratic": ("bs(x, df=5)", SMOOTH, np.square, RISING),
    }
    for name, versions in curves(options, 4, cases, options.replicates):
        at = np.linspace(0, 1, 8) if "spline" in name else np.arange(8)
        index, cover, widths = list(cases).index(name), [], []
        for replicate, (fit, truth) in enumerate(versions[index]):
            tables = [
                fit.effect("x", at[1:], at[0], alpha=ALPHA, simultaneous=simultaneous)
                for simultaneous in (True, False)[: 1 + (replicate % 10 == 0)]
            ]
            ends = [table[["lower", "upper"]].to_numpy() for table in tables]
            cover.append(covers(ends[0], truth(at[1:]) - truth(at[0])).min())
            widths += [np.diff(ends).sum(axis=(1, 2))] * (len(ends) - 1)
        width = show(np.divide(*np.mean(widths, axis=0)), digits=2)
        yield f"{name}, {list(FAMILIES)[index]}", show(np.mean(cover), LEAST_BAND_COVER), width


def penalised(options):
    """Pointwise bands of a monotone spline with a chosen weight, in fewer samples."""
    yield "setting", "mean cover over the curve", "least cover at a point"
    shapes = {
        "sigmoid": lambda x: special.expit(12 * (x - 0.5)),
        "convex": lambda x: x**3,
        "flat": lambda x: 0.5 + 0 * x,
    }
    cases = {
        f"{name}, {how}": ("bs(x, df=12)", SMOOTH, curve, RISING | {"penalty": penalty})
        for how, penalty in (("REML", cirls.roughness("x", "reml")), ("GCV", cirls.roughness("x")))
        for name, curve in shapes.items()
    }
    grid = pd.DataFrame({"x": np.linspace(0, 1, 25)})
    for name, versions in curves(options, 5, cases, options.replicates // 4):
        runs = [[band_covers(fit, grid, truth) for fit, truth in fits] for fits in versions]
        cover = np.mean(runs, axis=1)
        yield name, show(cover.mean(axis=1), LEAST_PENALISED_COVER), show(cover.min(axis=1))


def band_covers(fit, grid, truth):
    ends = fit.get_prediction(grid, which="linear").conf_int(alpha=ALPHA)
    return covers(ends, truth(grid.x.to_numpy()))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The fit did not converge: the data show sep|The data contra")
    sys.exit(run([intervals, sparse, bands, penalised, tests], __doc__, replicates=1000))
