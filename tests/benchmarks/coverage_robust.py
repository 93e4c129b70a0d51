"""Simulate inference under robust covariances, beside statsmodels' without constraints.

``python -m tests.benchmarks.coverage_robust [part ...] [--only PATTERN] [--replicates N]`` prints
the tables of docs/coverage.md. All the slopes are non-negative and truly zero, the hardest case.
"""

import sys
import warnings
from functools import partial

import numpy as np
import statsmodels.api as sm
from scipy import stats
from scipy.signal import lfilter

import cirls_py as cirls

from .study import ALPHA, chosen, covers, run, show

MOST_SHORTFALL, LEAST_JACKKNIFE_COVER = 1.5, 93.0


def by_row(rng, slopes, units):
    X = rng.normal(size=(units, slopes))
    noise = np.sqrt(0.5 + 0.5 * X[:, 0] ** 2)
    return noise * rng.normal(size=units), X, {"cov_type": "HC0"}


def clustered(rng, slopes, units, sizes=(4, 12)):
    groups = np.repeat(np.arange(units), rng.integers(*sizes, units))
    X = rng.normal(size=(len(groups), slopes)) + rng.normal(size=(units, slopes))[groups]
    y = rng.normal(0, 0.6, units)[groups] + rng.normal(size=len(groups))
    return y, X, {"cov_type": "cluster", "cov_kwds": {"groups": groups}}


def dominated(rng, slopes, units):
    """Five of the clusters hold about half the rows."""
    sizes = np.where(np.arange(units) < 5, units // 2, 3)
    return clustered(rng, slopes, units, (sizes, sizes + 1))


def two_way(rng, slopes, units):
    groups = np.indices((units, units)).reshape(2, -1)
    shared = sum(rng.normal(0, 0.6, (units, slopes + 1))[way] for way in groups)
    table = shared + rng.normal(size=shared.shape)
    return table[:, 0], table[:, 1:], {"cov_type": "cluster", "cov_kwds": {"groups": groups.T}}


def series(rng, slopes, units, cov_type="HAC", panels=1):
    table = lfilter([1], [1, -0.5], rng.normal(size=(panels, units, slopes + 1)), axis=1)
    table = table.reshape(-1, slopes + 1)
    keywords = {"maxlags": 10}
    if panels > 1:
        keywords["time"] = np.tile(np.arange(units), panels)
    return table[:, 0], table[:, 1:], {"cov_type": cov_type, "cov_kwds": keywords}


# The way to draw a sample, and pairs of its numbers of slopes and of units.
DESIGNS = {
    "HC0, {} rows": (
        by_row,
        [(2, 30), (2, 250), (5, 1200), (20, 150), (20, 6000), (50, 400), (50, 4000)],
    ),
    "{} clusters": (
        clustered,
        [(2, 10), (2, 150), (5, 30), (5, 900), (20, 60), (20, 200), (50, 100)],
    ),
    "{} clusters, 5 large": (dominated, [(5, 300)]),
    "two ways, {0} by {0}": (two_way, [(5, 30)]),
    "HAC, {} rows": (series, [(2, 100), (5, 2000), (20, 400), (50, 1000)]),
    "hac-panel, 20 of {}": (partial(series, cov_type="hac-panel", panels=20), [(5, 30)]),
    "hac-groupsum, 5 of {}": (partial(series, cov_type="hac-groupsum", panels=5), [(5, 100)]),
}
SETTINGS = {
    f"{name.format(units)}, {slopes} slopes": partial(draw, slopes=slopes, units=units)
    for name, (draw, sizes) in DESIGNS.items()
    for slopes, units in sizes
}
DASK_SETTINGS = ("HC0, 150 rows, 20 slopes", "60 clusters, 20 slopes")


def ours(fit, slopes):
    """Say whether each interval, band and test accepts the truth."""
    total = fit.t_test(slopes.sum(axis=0))
    first = fit.t_test(slopes[0])
    band = fit._uncertainty.band(slopes, ALPHA, fit.use_t, None)
    return [
        covers(total.conf_int(ALPHA), 0)[0] > 0,
        first.pvalue > ALPHA,
        covers(band, 0).all(),
        fit.wald_test(slopes, scalar=True).pvalue > ALPHA,
        *(fit.test_constraints(null, 300).pvalue > ALPHA for null in ("equality", "constraints")),
    ]


def theirs(fit, slopes, rng):
    """The same for statsmodels, whose joint test stands in for the tests of the constraints."""
    covariance = slopes @ fit.cov_params() @ slopes.T
    se = np.sqrt(np.abs(covariance.diagonal()))
    draws = rng.multivariate_normal(0 * se, covariance, 2000, check_valid="ignore", method="eigh")
    critical = np.quantile(np.abs(draws / se).max(axis=1), 1 - ALPHA)
    joint = fit.wald_test(slopes, scalar=True).pvalue > ALPHA
    single = fit.t_test(np.array([slopes.sum(axis=0), slopes[0]])).pvalue > ALPHA
    return [*single, np.abs(slopes @ fit.params / se).max() < critical, joint, joint, joint]


def beside(accepted):
    """Format pairs of percentages, ours and statsmodels'."""
    for own, other in 100 * np.mean(accepted, axis=0).T:
        yield f"{show(own, min(other, 95) - MOST_SHORTFALL)} ({other:.1f})"


def memory(options):
    """Every kind of interval and test, in half as many samples."""
    tests = '`"equality"`', '`"constraints"`'
    yield "setting", "joint use", "total", "one slope", "band", "joint test", *tests
    for name, draw, rng in chosen(SETTINGS, options):
        accepted, joint_use = [], []
        for _ in range(options.replicates // 2):
            y, X, how = draw(rng)
            X, slopes = sm.add_constant(X), np.eye(X.shape[1] + 1)[1:]
            fit = cirls.ConstrainedGLM(y, X, Cmat=slopes).fit(nsim=10, **how)
            accepted.append([ours(fit, slopes), theirs(sm.GLM(y, X).fit(**how), slopes, rng)])
            joint_use.append(not fit._uncertainty.is_marginal)
        yield name, f"{100 * np.mean(joint_use):.0f}", *beside(accepted)


def threshold(options):
    """The joint use at its fewest units, in the normal model with a Wishart covariance."""
    yield "slopes", "units", "total", "one slope", "joint test"
    for _, count, rng in chosen({f"{m} slopes": m for m in (2, 5, 20, 50)}, options):
        units = round(15 * count**0.5 * (count + 1))
        unit = np.eye(count)
        rows = np.array([np.ones(count), unit[0]])
        accepted = []
        for _ in range(2 * options.replicates):
            covariance = stats.wishart.rvs(units, unit / units, random_state=rng)
            root = np.linalg.inv(np.linalg.cholesky(covariance))
            estimate = rng.normal(size=count)
            fit = cirls.ConstrainedGLM(root @ estimate, root, Cmat=unit).fit(scale=1.0)
            own = [*fit.t_test(rows).pvalue, fit.wald_test(unit).pvalue]
            wald = (rows @ estimate) ** 2 / (rows @ covariance @ rows.T).diagonal()
            other = stats.chi2.sf([*wald, np.square(root @ estimate).sum()], [1, 1, count])
            accepted.append(np.array([own, other]) > ALPHA)
        yield str(count), f"{units:,}", *beside(accepted)


def on_dask(options):
    """The interval for the total, in a fifth as many samples."""
    import dask.array as da

    from cirls_py import distributed

    yield "setting", "total", "greatest difference from the limits in memory"
    for name, draw, rng in chosen({name: SETTINGS[name] for name in DASK_SETTINGS}, options):
        accepted, differences = [], []
        for _ in range(options.replicates // 5):
            y, X, how = draw(rng)
            X, slopes = sm.add_constant(X), np.eye(X.shape[1] + 1)[1:]
            cut = partial(da.from_array, chunks={0: len(y) // 2 + 1})
            lazy = {key: cut(values) for key, values in how.get("cov_kwds", {}).items()}
            fits = (
                distributed.fit(cut(y), cut(X), Cmat=slopes, nsim=10, **how | {"cov_kwds": lazy}),
                sm.GLM(y, X).fit(**how),
                cirls.ConstrainedGLM(y, X, Cmat=slopes).fit(nsim=10, **how),
            )
            ends = [fit.t_test(slopes.sum(axis=0)).conf_int(ALPHA) for fit in fits]
            accepted.append([covers(limits, 0) > 0 for limits in ends[:2]])
            differences.append(np.abs(ends[0] - ends[2]).max())
        yield name, *beside(accepted), f"{max(differences):.0e}"


def jackknife(options):
    """The range of a rising factor of 5 levels, whose effect varies between unequal clusters."""
    yield "setting", "flat", "rising", '`"cluster"`, rising', "statsmodels, rising"
    families = {"Gaussian": sm.families.Gaussian(), "Poisson": sm.families.Poisson()}
    settings = {
        f"{g} clusters, {name}": (g, families[name]) for g in (6, 10, 20) for name in families
    }
    unit = np.eye(5)
    span, steps = unit[-1] - unit[0], np.diff(unit, axis=0)
    for name, (count, family), rng in chosen(settings, options):
        accepted = []
        for _ in range(options.replicates):
            groups = np.repeat(np.arange(count), rng.integers(20, 100, count))
            level = rng.integers(0, 5, len(groups))
            noise = (
                rng.normal(0, 0.3, count)[groups] + rng.normal(0, 0.2, (count, 5))[groups, level]
            )
            how = {"cov_kwds": {"groups": groups}}
            pvalues = []
            for slope in (0.0, 0.2):
                mean = family.fitted(1 + slope * level + noise)
                y = rng.poisson(mean) if "Poisson" in name else rng.normal(mean)
                model = cirls.ConstrainedGLM(y, unit[level], family, Cmat=steps)
                fits = [model.fit(cov_type="cluster-jk", nsim=10, **how)]
                if slope:
                    fits.append(model.fit(cov_type="cluster", nsim=10, **how))
                    fits.append(sm.GLM(y, unit[level], family).fit(cov_type="cluster", **how))
                pvalues += [fit.t_test((span[None], [4 * slope])).pvalue for fit in fits]
            accepted.append(np.array(pvalues) > ALPHA)
        cover = 100 * np.mean(accepted, axis=0)
        yield name, *(show(x, LEAST_JACKKNIFE_COVER) for x in cover[:2]), *map(show, cover[2:])


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "There are only|The robust covariance|The data contra")
    warnings.filterwarnings("ignore", module="statsmodels")
    sys.exit(run([memory, threshold, on_dask, jackknife], __doc__, replicates=1000))
