"""A marketing mix on simulated weeks: what each channel adds to sales, and where to spend next.

docs/study-marketing.md explains each step. The figure needs matplotlib.
"""

import numpy as np
import pandas as pd
from matplotlib import pyplot
from scipy.signal import lfilter

import cirls_py as cirls

rng = np.random.default_rng(0)
count = 160
weeks = pd.DataFrame(
    {
        "week": np.arange(count),
        "season": np.cos(2 * np.pi * np.arange(count) / 52),
        "price": rng.normal(10, 0.5, count),
        "tv": rng.uniform(10, 100, count) * (rng.random(count) < 0.5),
        "search": rng.uniform(5, 50, count) * (rng.random(count) < 0.8),
        "radio": rng.uniform(5, 40, count) * (rng.random(count) < 0.4),
    }
)
truth = {  # each saturates and fades, but radio does nothing
    "tv": lfilter(0.6 ** np.arange(5), 1, 100 * (1 - np.exp(-weeks.tv / 60))),
    "search": lfilter(0.3 ** np.arange(5), 1, 90 * (1 - np.exp(-weeks.search / 40))),
    "radio": np.zeros(count),
}
usual = 1400 - 60 * weeks.price + 80 * weeks.season
weeks["sales"] = usual + sum(truth.values()) + rng.normal(0, 25, count)

channels = ["tv", "search", "radio"]
terms = [f"crossbasis({name}, 4, dict(fun='bs', degree=2, df=2), time=week)" for name in channels]
constraints = ["price <= 0"]
for name in channels:
    constraints.append(cirls.shape(name, "inc", "ccv", along="exposure"))
    constraints.append(cirls.shape(name, "dec", along="lag"))
formula = "sales ~ price + season + " + " + ".join(terms)
res = cirls.glm(formula, weeks, constraints=constraints).fit()

added = pd.concat([res.attributable(name, ref=0) for name in channels]).set_axis(channels)
spend = weeks.loc[res.fittedvalues.index, channels].sum()
table = pd.DataFrame({"spend": spend, "sales": added.number, "percent": 100 * added.fraction})
table[["return", "lower", "upper"]] = added.filter(like="number").div(spend, axis=0)
print(table.round({"spend": 0, "sales": 0, "percent": 1}).round(2))

more_tv = res.contrast("tv", at=60, ref=50).iloc[0]
more_search = res.contrast("search", at=35, ref=25).iloc[0]
worth = res.ratio(more_tv, more_search)
print(worth.round(2).to_string())

figure, axes = pyplot.subplots(2, 3, figsize=(12, 6.5), sharey="row", layout="constrained")
for name, (top, bottom) in zip(channels, axes.T):
    res.plot_term(name, top, ref=0)
    top.set(title=name, xlabel="spend in a week", ylabel="sales added over five weeks")
    res.plot_term(name, bottom, at=30, ref=0, lag="each")
    bottom.set(xlabel="weeks later", ylabel="sales added by a spend of 30")
figure.savefig("marketing_mix.png")
