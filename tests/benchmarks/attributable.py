"""`attributable` with its intervals, against the fit: ``python -m tests.benchmarks.attributable``.

Each time is the first call on new results, so it includes the unconstrained fit that intervals
need. The fit's time includes reading the formula.
"""

import time

import numpy as np
import pandas as pd
import statsmodels.api as sm

import cirls_py as cirls

LAGS = "crossbasis(temp, 21, dict(df=4), dict(knots=logknots(21, 3)), group=city, time=date)"


def cities(count):
    rng = np.random.default_rng(0)
    dates = pd.date_range("2005-01-01", "2019-12-31")
    data = pd.MultiIndex.from_product([range(count), dates], names=["city", "date"]).to_frame(False)
    data["temp"] = 15 - 8 * np.cos(data.date.dt.day_of_year / 58.13) + rng.normal(0, 3, len(data))
    data["deaths"] = rng.poisson(30 * np.exp(0.001 * (data.temp - 18) ** 2))
    data["year"] = data.date.dt.year
    return data.assign(month=data.date.dt.month, weekday=data.date.dt.day_of_week)


def policies(count):
    rng = np.random.default_rng(0)
    sizes = {"power": 12, "region": 22, "brand": 11, "age": 60}
    data = pd.DataFrame({name: rng.integers(size, size=count) for name, size in sizes.items()})
    return data.assign(claims=rng.poisson(0.05 * 1.03**data.power))


def workloads():
    """Yield a label, the arguments of the model, and those of `attributable`."""
    heat = {"name": "temp", "ref": 18, "on": (18, None), "by": "year"}
    convex = cirls.shape("temp", "cvx", along="overall")
    one = {"formula": f"deaths ~ {LAGS} + ns(date, df=105) + C(weekday)", "data": cities(1)}
    yield "one city, 15 years, heat by year", one, heat
    yield "the same, convex", one | {"constraints": convex}, heat
    many = {"formula": f"deaths ~ {LAGS}", "data": cities(40), "absorb": "city:year:month:weekday"}
    yield "40 cities, 50,400 absorbed strata", many, heat
    yield "the same, convex", many | {"constraints": convex}, heat
    tariff = {
        "formula": "claims ~ C(power) + C(region) + C(brand) + ns(age, df=5)",
        "data": policies(680_000),
        "constraints": cirls.shape("power", "inc"),
    }
    yield "680,000 policies, a rising factor by region", tariff, {"name": "power", "by": "region"}


if __name__ == "__main__":
    for label, model, arguments in workloads():
        times = []
        for _ in range(5):
            start = time.perf_counter()
            res = cirls.glm(family=sm.families.Poisson(), **model).fit()
            fitted = time.perf_counter()
            res.attributable(**arguments)
            times.append((fitted - start, time.perf_counter() - fitted))
        fit, ours = np.median(times, axis=0)
        print(f"{label:45} fit {fit:6.3f} s, attributable {ours:6.3f} s: {ours / fit:.2f}")
