"""`rating_table`, and the summary's note of a fitted total that is not the observed one."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import cirls_py as cirls

POISSON = sm.families.Poisson()


@pytest.fixture(scope="module")
def policies():
    rng = np.random.default_rng(0)
    count = 1500
    table = pd.DataFrame(
        {
            "fuel": rng.choice(["diesel", "petrol"], count),
            "area": rng.choice(list("abc"), count),
            "power": rng.integers(4, 8, count),
            "age": rng.integers(18, 40, count),
            "urban": rng.random(count) < 0.5,
            "value": rng.lognormal(9, 0.8, count),
            "years": rng.uniform(0.2, 1, count),
        }
    )
    table["claims"] = rng.poisson(table.years * np.exp(0.15 * table.power - 0.01 * table.age))
    return table.assign(claimed=(table.claims > 0).astype(int))


def products(table, rows):
    """Price each row by looking it up in the table, as a rating engine would."""
    assert table.variable[0] == "base"
    rates = np.full(len(rows), table.relativity[0])
    for variable, section in table[1:].groupby("variable"):
        names = variable.split(":")
        keys = rows[variable] if len(names) == 1 else zip(*(rows[name] for name in names))
        relativities = dict(zip(section.level, section.relativity))
        rates *= [relativities[key] for key in keys]
    return rates


@pytest.mark.parametrize(
    "terms",
    [
        "fuel * area + C(power) + urban",
        "0 + fuel:area:urban",
        "C(area, Sum) * C(power, Helmert) + C(fuel, Treatment('petrol'))",
        "area / fuel + ns(age, df=3) * urban",
        "np.log(age) + I(age > 25) + age:power + C(power):fuel",
    ],
)
def test_products_are_the_fitted_rates(policies, terms):
    res = cirls.glm(f"claims ~ {terms}", policies, family=POISSON, exposure="years").fit()
    table = res.rating_table()
    assert list(table) == ["variable", "level", "relativity", "lower", "upper", "weight"]
    assert_allclose(products(table, policies), res.fittedvalues / policies.years, rtol=1e-10)
    assert_allclose(table.groupby("variable").weight.sum(), policies.years.sum())


def test_other_references_give_the_same_rates(policies):
    res = cirls.glm("claims ~ area * ns(age, df=2)", policies, family=POISSON).fit()
    ref = {"area": "c", "age": 30}
    table = res.rating_table(ref=ref)
    assert_allclose(products(table, policies), res.fittedvalues)
    assert_allclose(table.relativity[0], res.predict(pd.DataFrame([ref])))
    assert (table.relativity[table.level.isin(["c", 30])] == 1).all()


def test_rows_are_the_effects_and_the_base_is_a_prediction(policies):
    res = cirls.glm(
        "claims ~ C(power) + area + C(age // 10)",
        policies,
        family=POISSON,
        exposure="years",
        constraints=cirls.shape("power", "inc"),
        penalty=cirls.ridge("area", lam=20),
    ).fit()
    table = res.rating_table(alpha=0.1)
    for name in ("power", "area", "C(age // 10)"):
        effect = res.effect(name, exp=True, alpha=0.1).drop(columns="se")
        section = table[table.variable == name].set_index("level").drop(columns="variable")
        assert section.index.tolist() == effect.index.tolist()
        assert_allclose(section, effect)
    base = res.get_prediction(pd.DataFrame({"power": [4], "area": "a", "age": 18}))
    assert_allclose(table.loc[0, ["lower", "upper"]].tolist(), base.conf_int(alpha=0.1)[0])


def test_a_curve_with_many_values_has_a_grid(policies):
    res = cirls.glm("claims ~ np.log(value)", policies, family=POISSON, exposure="years").fit()
    curve = res.rating_table()[1:]
    grid = curve.level.to_numpy(float)
    assert 40 < len(grid) <= 51 and (grid[1:-1] % 100 == 0).all()
    assert (grid[0], grid[-1]) == (policies.value.min(), policies.value.max())
    assert_allclose(curve.relativity, (grid / grid[0]) ** res.params.iloc[1])

    chosen = res.rating_table(at={"value": [20_000, 5_000]})[1:]
    assert chosen.level.tolist() == [5_000, 20_000]
    assert_allclose(chosen.weight, policies.years.groupby(policies.value > 12_500).sum())


def test_arrays_are_tabulated_by_column(policies):
    exog = sm.add_constant(policies[["power", "age"]])
    res = cirls.ConstrainedGLM(policies.claims, exog, POISSON).fit()
    assert_allclose(products(res.rating_table(), policies), res.fittedvalues)


@pytest.mark.parametrize("logit", [False, True])
def test_balance_and_the_note(policies, logit):
    response, family = ("claimed", sm.families.Binomial()) if logit else ("claims", POISSON)
    formula = f"{response} ~ C(power)"
    weights = policies.years
    capped = ["Intercept <= 0", cirls.bounds("power", ub=0.1)]
    res = cirls.glm(formula, policies, family=family, var_weights=weights, constraints=capped).fit()
    observed = weights @ policies[response]
    share = weights @ res.fittedvalues / observed
    note = f"The fitted total is {share:.1%} of the observed one"
    assert share < 0.99 and note in str(res.summary()) and note in str(res.summary2())

    plain, balanced = res.rating_table(), res.rating_table(balance=True)
    rates = products(balanced, policies)
    assert_allclose(weights @ (rates / (1 + rates) if logit else rates), observed)
    pd.testing.assert_frame_equal(plain[1:], balanced[1:])

    res.remove_data()
    assert note in str(pickle.loads(pickle.dumps(res)).summary())
    rising = cirls.glm(
        formula, policies, family=family, constraints=cirls.shape("power", "inc")
    ).fit()
    assert "fitted total" not in str(rising.summary())


def test_the_note_on_dask(policies):
    arrays = pytest.importorskip("dask.array")
    endog = arrays.from_array(policies.claims.to_numpy(float), 800)
    exog = arrays.ones((len(policies), 1), chunks=(800, 1))
    res = cirls.distributed.fit(endog, exog, family=POISSON, Cmat=[1], lb=-np.inf, ub=0)
    assert f"is {1 / policies.claims.mean():.1%} of the observed one" in str(res.summary())


def test_a_total_near_zero_is_not_noted(policies):
    res = cirls.glm("center(claims) ~ age", policies, constraints="age >= 0").fit()
    assert "fitted total" not in str(res.summary())


@pytest.mark.parametrize(
    ("terms", "family", "options", "message"),
    [
        ("age", sm.families.Gaussian(), {}, "log or logit link"),
        ("age", sm.families.Binomial(sm.families.links.Probit()), {}, "log or logit link"),
        ("crossbasis(age, 2)", POISSON, {}, "has no rating table"),
        ("age + area", POISSON, {"at": {"area": ["a"]}}, "Its curves are age"),
        ("age + area", POISSON, {"ref": {"area": "d"}}, "no level 'd'"),
    ],
)
def test_what_has_no_table(policies, terms, family, options, message):
    res = cirls.glm(f"claimed ~ {terms}", policies, family=family).fit()
    with pytest.raises(ValueError, match=message):
        res.rating_table(**options)


def test_the_note_under_a_lasso_alone():
    data = pd.DataFrame({"x": [0, 0, 1, 1], "y": [1.0, 3.0, 15.0, 25.0]})
    family = sm.families.Gamma(sm.families.links.Log())
    res = cirls.glm("y ~ x", data, family=family, penalty=cirls.lasso(lam=0.5)).fit()
    # The scores make the means 2 / (1 - 0.5 / 2) and 20 / (1 + 0.5 / 2).
    assert f"is {(2 / 0.75 + 20 / 1.25) / 22:.1%} of the observed" in str(res.summary())
