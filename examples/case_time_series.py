"""A simulated case time series: daily admissions in 120 small areas, against air pollution.

Each area and month has its own baseline, so days are compared only with days close by in the same
place. The effect can only be harmful, and can only fade with the lag.
"""

import numpy as np
import pandas as pd
import statsmodels.api as sm

import cirls_py as cirls

rng = np.random.default_rng(3)
dates = pd.date_range("2021-01-01", "2021-12-31")
days = pd.MultiIndex.from_product([range(120), dates], names=["area", "date"]).to_frame(index=False)
days["month"] = days.date.dt.month
days["weekday"] = days.date.dt.day_name()

# Winter and deprivation raise both pollution and admissions.
background = np.cos(2 * np.pi * days.month / 12) + rng.normal(size=120)[days.area]
days["pollution"] = 25 + 4 * background + rng.gamma(2, 4, len(days))
true_lags = np.array([0.006, 0.004, 0.002, 0.0, 0.0])
by_area = days.groupby("area").pollution
effect = sum(slope * by_area.shift(lag, fill_value=33) for lag, slope in enumerate(true_lags))
days["admissions"] = rng.poisson(np.exp(-2 + 0.6 * background + effect))

formula = "admissions ~ crossbasis(pollution, lag=4, group=area, time=date) + weekday"
fading = cirls.shape("pollution", "pos", "dec", along="lag")
poisson = sm.families.Poisson()
model = cirls.glm(formula, days, family=poisson, absorb="area:month", constraints=fading)
res = model.fit(scale="X2")
print(res.summary())

lags = res.effect("pollution", at=40, ref=30, lag=range(5), exp=True)
lags["true"] = np.exp(10 * true_lags)
print("Rate ratios for 10 units more, by lag", lags.round(3), sep="\n")

overall = res.effect("pollution", at=40, ref=30, exp=True).iloc[0]
unstratified = cirls.glm(formula, days, family=poisson).fit()
confounded = unstratified.effect("pollution", at=40, ref=30, exp=True).iloc[0]
print(f"Over all lags: {overall.effect:.2f} ({overall.lower:.2f} to {overall.upper:.2f})")
print(f"The truth is {lags.true.prod():.2f}; without the strata we get {confounded.effect:.2f}")
