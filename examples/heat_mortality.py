"""Heat and mortality in four simulated cities: a curve for each, pooled, and the deaths due to it.

docs/study-heat.md explains each step. The figure needs matplotlib.
"""

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib import pyplot
from scipy.linalg import block_diag
from scipy.signal import lfilter

import cirls_py as cirls

rng = np.random.default_rng(0)


def log_risk(temp):
    """The truth: the risk is least at 19 degrees, and heat raises it faster than cold."""
    return 0.012 * (19 - temp) + 0.054 * np.expm1((temp - 19) / 4.5)


def simulate(city, mean_temp, daily_deaths):
    date = pd.date_range("2012-01-01", "2019-12-31")
    season = np.cos(2 * np.pi * (date.day_of_year.to_numpy() - 200) / 365.25)
    temp = mean_temp + 7 * season + lfilter([2.4], [1, -0.7], rng.normal(size=len(date)))
    effect = lfilter(0.4 * 0.6 ** np.arange(8), 1, log_risk(temp))
    deaths = rng.poisson(daily_deaths * np.exp(effect))
    days = pd.DataFrame({"city": city, "date": date, "temp": temp, "deaths": deaths})
    return days.sample(frac=0.99, random_state=rng)  # out of order, with some days lost


cities = [("North", 13, 60), ("East", 14, 150), ("West", 15, 90), ("South", 16, 120)]
data = pd.concat([simulate(*city) for city in cities], ignore_index=True)

data["month"] = data.date.dt.to_period("M")
data["weekday"] = data.date.dt.day_of_week
spline = {"knots": [5, 10, 15, 20, 25], "boundary_knots": [0, 30]}
formula = "deaths ~ crossbasis(temp, 7, spline, dict(knots=logknots(7, 2)), time=date)"
poisson = sm.families.Poisson()
fits = {}
for city, days in data.groupby("city", sort=False):
    fits[city] = cirls.glm(formula, days, family=poisson, absorb="month:weekday").fit(scale="X2")

curves = []
covariances = []
for fit in fits.values():
    L = fit.contrast("temp", at=[5, 10, 15, 20, 25, 30], ref=0)
    curves.append(L @ fit.params)
    covariances.append(L @ fit.cov_params() @ L.T)
exported = pd.concat(curves).reset_index(name="log_rr")

meta = smf.gls("log_rr ~ 0 + cirls.ns(temp, **spline)", exported, sigma=block_diag(*covariances))
pooled = cirls.constrain(meta.fit(), constraints=cirls.shape("temp", "valley"))
least = pooled.argmin("temp")
print(least.round(1).to_string())

ranges = {"cold": (None, least["at"]), "heat": (least["at"], None)}
burden = pd.concat(
    {
        (city, cause): fit.attributable("temp", ref=least["at"], on=on)
        for city, fit in fits.items()
        for cause, on in ranges.items()
    },
    names=["city", "cause"],
).droplevel(-1)
deaths = burden.fraction.mul(data.groupby("city").deaths.sum(), level="city")
table = deaths.round().astype(int).to_frame("deaths")
table[["percent", "lower", "upper"]] = (100 * burden.filter(like="fraction")).round(1)
print(table)

figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
pooled.plot_term("temp", left, ref="min", exp=True)
left.axvspan(least["lower"], least["upper"], color="0.9", zorder=0)
left.text((least["lower"] + least["upper"]) / 2, 1.3, "least\nrisk", ha="center", color="0.4")
left.set(title="Pooled risk", xlabel="temperature (°C)", ylabel="relative risk over 8 days")
for cause, colour, shift in [("cold", "C0", -0.1), ("heat", "C3", 0.1)]:
    rows = table.xs(cause, level="cause")
    reach = [rows.percent - rows.lower, rows.upper - rows.percent]
    places = np.arange(len(rows)) + shift
    right.errorbar(places, rows.percent, reach, fmt="o", color=colour, label=cause)
right.set_xticks(range(len(fits)), list(fits))
right.axhline(0, color="0.85", linewidth=0.8, zorder=0)
right.set(title="Deaths due to temperature", ylabel="% of deaths")
right.legend()
figure.savefig("heat_mortality.png")
