"""Heat and mortality in a simulated city: a distributed-lag model of ten years of daily deaths."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.signal import lfilter

import cirls_py as cirls


def log_risk(temp):
    """Cold and heat both raise the risk, which is least at 18 degrees."""
    return np.where(temp < 18, 0.0005, 0.004) * (temp - 18) ** 2


rng = np.random.default_rng(0)
date = pd.date_range("2010-01-01", "2019-12-31")
season = np.cos(2 * np.pi * (date.day_of_year.to_numpy() - 200) / 365.25)
temp = 14 + 8 * season + lfilter([2.4], [1, -0.7], rng.normal(size=len(date)))
fading = 0.6 ** np.arange(11) * 0.4
deaths = rng.poisson(120 * np.exp(lfilter(fading, 1, log_risk(temp)) - 0.1 * season))
data = pd.DataFrame({"date": date, "dow": date.day_name(), "temp": temp, "deaths": deaths})

lag_knots = cirls.logknots(10, 2)
res = cirls.glm(
    "deaths ~"
    " crossbasis(temp, 10, dict(fun='ns', df=5), dict(fun='ns', knots=lag_knots), time=date)"
    " + ns(date, df=70) + dow",
    data,
    family=sm.families.Poisson(),
    constraints=cirls.shape("temp", "cvx", along="overall"),
).fit(scale="X2")

risks = res.effect("temp", at=[0, 5, 10, 25, 30], ref=18, exp=True)
risks["true"] = np.exp(fading.sum() * log_risk(risks.index.to_numpy()))
print(risks.round(3))
lags = res.effect("temp", at=30, ref=18, lag="each", exp=True)
print(lags.round(3))

try:
    from matplotlib import pyplot
except ImportError as error:
    print(f"No picture: {error}")
else:
    figure, (overall, by_lag, surface) = pyplot.subplots(1, 3, figsize=(13, 3.8), layout="tight")
    res.plot_term("temp", overall, ref=18, exp=True)
    res.plot_term("temp", by_lag, at=30, ref=18, lag="each", exp=True)
    res.plot_term("temp", surface, ref=18, lag="each", exp=True)
    figure.savefig("heat_mortality.png")
    print("The three curves are drawn in heat_mortality.png.")
