"""A simulated gravity panel: trade between 30 countries, and agreements that phase in.

Poisson pseudo-likelihood keeps the zeros. Effects for each pair, exporter-year and importer-year
are absorbed, and an agreement's effect can only grow with its age.
"""

import numpy as np
import pandas as pd
import statsmodels.api as sm

import cirls_py as cirls

rng = np.random.default_rng(1)
cells = pd.MultiIndex.from_product(
    [range(30), range(30), range(12)], names=["exporter", "importer", "year"]
)
trade = cells.to_frame(index=False).query("exporter != importer")
trade["pair"] = 30 * trade.exporter + trade.importer

# Pairs that are close trade more, and sign sooner. An age of 0 is no agreement, and 6 is 6 or more.
closeness = rng.normal(size=900)[trade.pair]
signed = np.round(10 - 3 * closeness + rng.normal(0, 4, 900)[trade.pair])
trade["age"] = np.clip(trade.year - signed, 0, 6).astype(int)
true_effects = np.array([0.0, 0.1, 0.2, 0.3, 0.35, 0.35, 0.35])

output = rng.normal(0, 0.5, (30, 1)) + rng.normal(0, 0.1, (30, 12)).cumsum(axis=1)
size = output[trade.exporter, trade.year] + output[trade.importer, trade.year]
mean = np.exp(size + 1.5 * closeness + true_effects[trade.age])
trade["value"] = rng.gamma(4 * rng.poisson(mean), 0.25)

res = cirls.glm(
    "value ~ C(age)",
    trade,
    family=sm.families.Poisson(),
    absorb=["pair", "exporter:year", "importer:year"],
    constraints=cirls.shape("age", "inc"),
).fit(cov_type="cluster", cov_kwds={"groups": "pair"})
print(res.summary())

ratios = res.effect("age", exp=True)
ratios["true"] = np.exp(true_effects)
print("Trade with an agreement, over trade without", ratios.round(2), sep="\n")
