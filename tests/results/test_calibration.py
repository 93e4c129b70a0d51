"""`calibration` against pandas' own totals, and the bars of weight in the plots."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import cirls_py as cirls

POISSON = sm.families.Poisson()


def portfolio(seed, count=600):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "power": rng.integers(4, 8, count),
            "area": rng.choice(list("abc"), count),
            "value": rng.lognormal(9, 0.5, count),
            "years": rng.uniform(0.2, 1, count),
            "copies": rng.integers(0, 3, count),
        }
    )
    return table.assign(claims=rng.poisson(table.years * 0.2 * table.power))


OLD, NEW = portfolio(0), portfolio(1)


@pytest.fixture(scope="module")
def res():
    return cirls.glm(
        "claims ~ C(power) + np.log(value)",
        OLD,
        family=POISSON,
        exposure="years",
        freq_weights=OLD.copies,
        constraints=cirls.shape("power", "inc"),
    ).fit()


def by_hand(actual, expected, weight, groups):
    columns = {"actual": actual, "expected": expected, "weight": weight}
    sums = pd.DataFrame(columns).dropna().groupby(groups).sum()
    return sums.assign(actual=sums.actual / sums.weight, expected=sums.expected / sums.weight)


@pytest.mark.parametrize("is_new", [False, True])
def test_by_a_column(res, is_new):
    rows = NEW.assign(value=NEW.value.mask(NEW.index < 9)) if is_new else OLD
    if is_new:
        rows["claims"] = rows.claims.mask(rows.index > 590)
    means = res.predict(rows, exposure="years")
    expected = by_hand(*(rows.copies * x for x in (rows.claims, means, rows.years)), rows.area)
    found = res.calibration("area", rows if is_new else None)
    pd.testing.assert_frame_equal(found, expected, check_index_type=False)


def test_a_lift_chart_sorts_by_rate_into_even_bins(res):
    table = res.calibration(bins=5)
    assert table.index.tolist() == [1, 2, 3, 4, 5] and table.expected.is_monotonic_increasing
    assert_allclose(table.weight, OLD.copies @ OLD.years / 5, atol=2)
    assert_allclose(table.actual @ table.weight, OLD.copies @ OLD.claims)
    lowest = OLD.assign(rate=res.predict(OLD, exposure=1)).sort_values("rate")
    lowest = lowest[(lowest.copies * lowest.years).cumsum() < table.weight[1] + 1e-9]
    assert_allclose(table.actual[1] * table.weight[1], lowest.copies @ lowest.claims)


def test_tied_predictions_share_a_bin():
    falling = cirls.shape("power", "dec")
    flat = cirls.glm(
        "claims ~ C(power, Sum)", OLD, family=POISSON, exposure="years", constraints=falling
    )
    assert len(flat.fit().calibration()) == 1


def test_a_number_with_many_values_is_cut(res):
    table = res.calibration("value", bins=4)
    assert len(table) == 4
    for interval, weight in table.weight.items():
        rows = OLD[OLD.value.between(interval.left, interval.right)]
        assert_allclose(weight, rows.copies @ rows.years)
    codes = pd.Series(np.arange(600) % 150)
    assert len(res.calibration(codes.astype("category"))) > 120
    by_code = cirls.glm(
        "claims ~ C(code)", OLD.assign(code=codes), penalty=cirls.ridge("code", lam=1)
    )
    assert len(by_code.fit().calibration("code")) == 150


def test_new_counts_of_successes_and_new_lags():
    formula = "claims + I(9 - claims) ~ crossbasis(power, 2)"
    fit = cirls.glm(formula, OLD, family=sm.families.Binomial()).fit()
    rows = NEW.assign(claims=NEW.claims.mask(NEW.index % 7 == 0))
    expected = by_hand(rows.claims, 9 * fit.predict(rows), 9.0, rows.area)
    assert_allclose(fit.calibration("area", rows), expected)


def test_an_offset_is_not_mistaken_for_the_column_it_was_made_from():
    fit = cirls.glm("claims ~ power", OLD, family=POISSON, offset=np.log(OLD.years)).fit()
    with pytest.raises(ValueError, match="Give offset="):
        fit.calibration(data=NEW)
    table = fit.calibration(data=NEW, offset=np.log(NEW.years))
    assert_allclose(table.expected @ table.weight, fit.predict(NEW) @ NEW.years)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bins": 0}, "bins"),
        ({"by": "aera"}, "Did you mean 'area'"),
        ({"data": NEW.drop(columns="claims")}, "lack 'claims'"),
        ({"data": NEW.drop(columns="years")}, "Give exposure="),
        ({"data": NEW.assign(years=0.0)}, "exposure must be positive"),
        ({"data": NEW.assign(claims=-1)}, "non-negative"),
        ({"data": NEW, "offset": 1.0}, "has no offset"),
        ({"data": NEW, "exposre": 1.0}, "Did you mean 'exposure'"),
        ({"exposure": 1.0}, "only with new data"),
    ],
)
def test_bad_arguments(res, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        res.calibration(**arguments)


def test_a_response_that_depends_on_all_its_rows_is_refused():
    with pytest.raises(ValueError, match="all the rows at once"):
        cirls.glm("center(value) ~ power", OLD).fit().calibration(data=NEW)


def test_pictures_have_the_weights_behind(res):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    table = res.calibration("power", NEW)
    front, behind = res.plot_calibration("power", NEW).axes
    drawn = {line.get_label(): line.get_ydata() for line in front.lines}
    assert_allclose([drawn["actual"], drawn["expected"]], table[["actual", "expected"]].T)
    assert_allclose([bar.get_height() for bar in behind.patches], table.weight)
    assert behind.get_zorder() < front.get_zorder() and pyplot.gca() is front

    front, behind = res.plot_term("power").axes
    assert_allclose([bar.get_height() for bar in behind.patches], res.effect("power").weight)
    assert behind.get_ylabel() == "exposure"
    assert len(res.plot_term("value").axes) == 1
    pyplot.close("all")


def test_a_later_plot_keeps_an_earlier_one_in_view(res):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    _, (first, second) = pyplot.subplots(1, 2, sharey=True)
    res.plot_term("power", first)
    res.plot_term("value", second, at=[8000, 8100], ref=8000)
    assert first.get_ylim()[1] > res.effect("power").upper.max()
    pyplot.close("all")


def test_text_labels_follow_the_order_of_the_model():
    data = pd.DataFrame({"size": ["small", "large", "medium"] * 2, "y": [1.0, 5, 3, 2, 6, 4]})
    results = cirls.glm("y ~ C(size, levels=['small', 'medium', 'large'])", data).fit()
    table = results.calibration("size", data)
    assert table.actual.to_dict() == {"small": 1.5, "medium": 3.5, "large": 5.5}
    assert table.index.tolist() == ["small", "medium", "large"]
    with pytest.raises(TypeError, match="write data="):
        results.calibration(data)
