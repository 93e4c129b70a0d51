"""One object of each kind that users save, and the figures by which it is recognised."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula
import statsmodels.formula.api as smf

import cirls_py as cirls

FOLDER = Path(__file__).parent
FORMULA = "y ~ bs(x, df=4) + C(dose) + z"
ROWS = 3000
NEW = pd.DataFrame({"x": [0.2, 0.8], "dose": [1, 3], "z": [0.0, 1.0], "const": 1.0})


def table():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(60), "dose": np.arange(60) % 4, "z": rng.normal(size=60)})
    return data.assign(y=rng.poisson(np.exp(1 + data.x)), const=1.0)


def items():
    constraints = [
        cirls.shape("x", "inc", on=(0.1, None)),
        cirls.bounds("z", lb=0, ub=1),
        cirls.zerosum("C(dose)[T.1]", "C(dose)[T.2]"),
        cirls.simplex("z", "C(dose)[T.3]"),
    ]
    return constraints, [cirls.roughness("x"), cirls.roughness("dose", lam=2)]


def model(words=None):
    constraints, penalty = words or ([cirls.shape("x", "inc"), "z >= 0"], None)
    family = sm.families.Poisson()
    return cirls.glm(FORMULA, table(), family=family, constraints=constraints, penalty=penalty)


def with_formulaic(remove_data=False):
    options = statsmodels.formula.options
    before, options.formula_engine = options.formula_engine, "formulaic"
    results = model().fit(ci_method="simulation")
    options.formula_engine = before
    if remove_data:
        results.remove_data()
    return results


def from_arrays():
    data = table()
    columns = data[["const", "x", "z"]]
    return cirls.ConstrainedGLM(data.y, columns, Cmat=[0, 0, 1]).fit(ci_method="simulation")


def on_dask():
    import dask.dataframe as dd

    data, family = dd.from_pandas(table(), npartitions=2), sm.families.Poisson()
    return cirls.distributed.fit(
        data.y, data[["const", "x", "z"]], family, constraints="z >= 0", ci_method="simulation"
    )


def shape_regressions():
    data = table()
    cases = [(["x"], "inc"), (["x"], "cvx"), (["x", "z"], "inc"), (["x", "z"], "ccv")]
    return [cirls.shape_regression(data.y, data[columns], shape) for columns, shape in cases]


def geometry():
    steps = np.diff(np.eye(3), axis=0)
    return (
        cirls.check_cmat([[1, 0], [0, 1], [1, 1]]),
        cirls.cones.project([1, 3, 2], steps),
        cirls.cones.project_edges([2, -1], [[1, 0], [1, 1]]),
        cirls.cones.dykstra([3, -4], [lambda x: np.maximum(x, 0)]),
        cirls.InfeasibleError("no point", [0, 2]),
    )


def of_results(results):
    assert "bind" in results.summary().as_html()
    exact = results.params, results.lagrange, results.predict(NEW), results.df_resid
    return *exact, results.deviance, results.Cmat, results.bse, results.conf_int()


def of_geometry(saved):
    check, rows, edges, convex, error = saved
    assert isinstance(error, cirls.InfeasibleError)
    return check.redundant, rows.x, rows.lagrange, edges.coefs, convex.x, error.rows


def series():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.random(400), "date": pd.date_range("2020-01-01", periods=400)})
    data["town"] = rng.integers(0, 25, 400)
    return data.assign(y=rng.negative_binomial(8, 8 / (8 + np.exp(3 + data.x + data.town % 3 / 4))))


def with_new_terms(remove_data=False):
    results = cirls.glm(
        "y ~ crossbasis(x, 3) + ns(date, df=4) + C(town)",
        series(),
        family=cirls.NegativeBinomial(),
        constraints=cirls.shape("x", "pos", along="lag"),
        penalty=[cirls.ridge("town"), cirls.roughness("date", lam="reml")],
    ).fit()
    if remove_data:
        results.remove_data()
    return results


def of_new_terms(results):
    predicted = results.predict(series().head(8).assign(town=[1, 2, 3, 4, 5, 6, 7, 99]))[3:]
    weights = list(results.lam.values())
    return results.params, results.conf_int(), predicted, results.family.alpha, weights, results.aic


def by_blocks():
    from cirls_py._design.matrix import CompactMatrix

    rng = np.random.default_rng(2)
    data = pd.DataFrame({"x": rng.integers(0, 9, ROWS) / 8, "dose": rng.integers(0, 200, ROWS)})
    data = data.assign(z=rng.integers(0, 3, ROWS), y=rng.poisson(np.exp(2 + data.x)))
    built = cirls.glm(FORMULA, data, family=sm.families.Poisson(), constraints="z >= 0")
    assert isinstance(built._design, CompactMatrix)
    return built


def cohort():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"x": rng.random(480), "dose": rng.integers(0, 4, 480)})
    data = data.assign(z=rng.normal(size=480), site=np.arange(480) // 12, pair=np.arange(480) // 2)
    risk = np.exp(data.x + data.dose / 5)
    return data.assign(
        y=rng.poisson(2 * risk),
        cost=rng.gamma(rng.poisson(risk), 1.0),
        days=np.ceil(rng.exponential(100 / risk)),
        died=rng.random(480) < 0.8,
        case=np.arange(480) % 2,
        grade=np.digitize(np.log(risk) + rng.logistic(size=480), [0, 1.5]),
    )


def by_design(remove_data=False):
    data = cohort()
    right = "ns(x, df=3) + C(dose)"
    stated = {"constraints": cirls.shape("dose", "inc")}
    poisson = sm.families.Poisson()
    absorbing = cirls.glm(f"y ~ {right}", data, family=poisson, absorb="site", **stated)
    fits = [
        absorbing.fit(cov_type="cluster-jk", cov_kwds={"groups": data.site}),
        cirls.phreg(f"days ~ {right}", data, "died", ties="efron", **stated).fit(),
        cirls.conditional_logit(f"case ~ {right}", data, "pair", **stated).fit(),
        cirls.ordinal(f"grade ~ {right}", data, **stated).fit(),
        cirls.constrain(smf.ols("y ~ x + C(dose)", data).fit(), **stated),
    ]
    if remove_data:
        for results in fits:
            results.remove_data()
    return fits


def with_new_items():
    data = cohort()
    poisson = {"family": sm.families.Poisson()}
    limits = cirls.limits("dose", 0.9, 1.5, exp=True)
    selection = [cirls.lasso("z", "x", lam=5), cirls.fuse("dose", "bic")]
    lagged = "crossbasis(x, (1, 3), dict(fun='thr', thr_value=0.5), time=day)"
    models = [
        cirls.glm("cost ~ x + C(dose)", data, family=cirls.Tweedie(), constraints=limits),
        cirls.glm("y ~ x + C(dose)", data, constraints=cirls.shape("dose", "valley"), **poisson),
        cirls.glm("y ~ x + z + C(dose)", data, penalty=selection, **poisson),
        cirls.glm(f"y ~ {lagged} + I(z - z.mean()) + C(dose)", data.assign(day=data.index)),
    ]
    return [model.fit() for model in models]


def of_several(fits):
    new = cohort().head(6).assign(day=range(6))
    found = []
    for results in fits:
        assert "dose" in results.summary().as_text()
        found += [results.params, results.aic, results.conf_int(), results.predict(new)[3:]]
    return found


KINDS = {
    "designs": (by_design, of_several),
    "designs-small": (lambda: by_design(remove_data=True), of_several),
    "new-items": (with_new_items, of_several),
    "terms": (with_new_terms, of_new_terms),
    "terms-small": (lambda: with_new_terms(remove_data=True), of_new_terms),
    "blocks": (by_blocks, lambda saved: (saved.exog.sum(axis=0), saved.fit().predict(NEW))),
    "formulaic": (with_formulaic, of_results),
    "formulaic-small": (lambda: with_formulaic(remove_data=True), of_results),
    "arrays": (from_arrays, of_results),
    "dask": (on_dask, of_results),
    "model": (model, lambda saved: (saved.Cmat, saved.exog, saved.fit().params)),
    "items": (items, lambda saved: (model(saved).Cmat, model(saved).fit().params)),
    "shape-regression": (
        shape_regressions,
        lambda saved: [v for fit in saved for v in (fit.ssr, fit.predict(NEW), fit.fittedvalues)],
    ),
    "geometry": (geometry, of_geometry),
    "summary": (
        lambda: from_arrays().summary(),
        lambda saved: [float(row[1].data) for row in saved.tables[1][1:] if saved.as_latex()],
    ),
}


def figures(kind, saved):
    return np.concatenate([np.ravel(values) for values in KINDS[kind][1](saved)]).tolist()


def write(version):
    """Add the files of a format; one that exists is never replaced."""
    for kind, (make, _) in KINDS.items():
        path = FOLDER / f"format{version}-{kind}"
        with path.with_suffix(".pickle").open("xb") as file:
            pickle.dump(make(), file)
        path.with_suffix(".json").write_text(json.dumps(figures(kind, make())))
