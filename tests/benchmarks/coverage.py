"""Simulate the cover and width of both kinds of interval, and the size of the tests.

Run as ``python -m tests.benchmarks.coverage [replicates]``. It prints the tables of
docs/coverage.md.
"""

import sys
from dataclasses import dataclass

import numpy as np
import statsmodels.api as sm

import cirls_py as cirls

N, NSIM, ALPHA = 500, 1000, 0.05
LEAST_COVER, MOST_WIDTH, MOST_SIZE = 93.0, 1.0, 7.0
METHODS, NULLS = ("profile", "simulation"), ("constraints", "equality")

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


def settings(family, base):
    """Scale the effects by `noise`, the standard error that one observation gives."""
    noise = float(family.weights(family.fitted(np.array([base])))[0]) ** -0.5
    yield from non_negative(base, noise)
    yield from increasing(base, noise, 5)
    yield from increasing(base, noise, 12)
    yield from convex(base, noise)
    yield from simplex(base, noise)


def replicate(setting, family, y, seed):
    """Return what one sample gives: an array over the targets, or one verdict, for each figure."""
    model = cirls.ConstrainedGLM(y, setting.X, family=family, **setting.constraints)
    fit = model.fit(nsim=NSIM, seed=seed, ci_method="profile")
    rows = np.array(list(setting.targets.values()))
    true = rows @ setting.truth
    test, figures = fit.t_test((rows, true)), {}
    intervals = {
        "profile": test.conf_int(ALPHA),
        "simulation": test.conf_int(ALPHA, method="simulation"),
        "unconstrained": fit.uncons().t_test(rows).conf_int(ALPHA),
    }
    for method, ends in intervals.items():
        figures[method, "cover"] = 100 * ((ends[:, 0] <= true) & (true <= ends[:, 1]))
        figures[method, "width"] = ends[:, 1] - ends[:, 0]
    figures["profile", "size"] = 100 * (np.atleast_1d(test.pvalue) <= ALPHA)
    for null in NULLS[: 1 + setting.all_bind]:
        figures[null, "size"] = 100 * (fit.test_constraints(null, NSIM // 2).pvalue <= ALPHA)
    return figures


def study(replicates):
    """Return the mean figures by setting and family, with widths over the unconstrained one's."""
    results = {}
    for i, (label, (family, base, draw)) in enumerate(FAMILIES.items()):
        for j, setting in enumerate(settings(family, base)):
            rng, mu = np.random.default_rng([i, j]), family.fitted(setting.X @ setting.truth)
            runs = [replicate(setting, family, draw(rng, mu), seed) for seed in range(replicates)]
            means = {key: np.mean([run[key] for run in runs], axis=0) for key in runs[0]}
            for method in METHODS:
                means[method, "width"] /= means["unconstrained", "width"]
            results.setdefault((setting.name, tuple(setting.targets)), {})[label] = means
            print(label, setting.name, file=sys.stderr, flush=True)
    return results


def misses(key, value):
    if key[0] in ("simulation", "unconstrained"):
        return False
    limits = {"cover": value < LEAST_COVER, "width": value > MOST_WIDTH, "size": value > MOST_SIZE}
    return limits[key[1]]


def cell(families, key, index=()):
    """Show a figure for each family, in bold where it misses its target."""
    shown = []
    for means in families.values():
        if key not in means:
            return ""
        value = means[key][index]
        text = f"{value:.{3 if key[1] == 'width' and abs(value - 1) < 0.005 else 2}f}"
        text = text if key[1] == "width" else f"{value:.1f}"
        shown.append(f"**{text}**" if misses(key, value) else text)
    return " / ".join(shown)


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(row) + " |")
    print()


def main(replicates=2000):
    results = study(int(replicates))
    print(f"{replicates} replicates; each cell is {' / '.join(FAMILIES)}; a miss is in bold.\n")
    keys = [(method, figure) for method in METHODS for figure in ("cover", "width")]
    keys += [("unconstrained", "cover"), ("profile", "size")]
    print_table(
        ["setting", "target", *(" ".join(key) for key in keys[:-1]), "p ≤ 0.05"],
        [
            [name if i == 0 else "", target, *(cell(families, key, i) for key in keys)]
            for (name, targets), families in results.items()
            for i, target in enumerate(targets)
        ],
    )
    print_table(
        ["setting", *(f'`null="{null}"`' for null in NULLS)],
        [
            [name, *(cell(families, (null, "size")) for null in NULLS)]
            for (name, _), families in results.items()
        ],
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
