"""A motor tariff on simulated policies, from the table to a file of relativities."""

import numpy as np
import pandas as pd
import statsmodels.api as sm

import cirls_py as cirls

rng, count = np.random.default_rng(0), 100_000
policies = pd.DataFrame(
    {
        "bonus_malus": 50 + 5 * rng.binomial(14, rng.beta(1, 3, count)),
        "power": 4 + rng.binomial(8, 0.35, count),
        "age": rng.integers(18, 86, count),
        "fuel": rng.choice(["diesel", "petrol"], count),
        "postcode": rng.integers(200, size=count),
        "years": rng.uniform(0.1, 1, count),
    }
)
local_risk = rng.lognormal(0, 0.2, 200)
rate = (
    0.1
    * (policies.bonus_malus / 50) ** 0.8
    * 1.03 ** (policies.power - 4)
    * (1 + np.exp(-(policies.age - 18) / 8))
    * np.where(policies.fuel == "diesel", 1.1, 1)
    * local_risk[policies.postcode]
)
policies["claims"] = rng.poisson(policies.years * rate)

# The premium may not fall as the bonus-malus level or the power rises. A postcode has too few
# claims to stand alone, so a ridge draws each toward the mean, by a weight that the data choose.
res = cirls.glm(
    "claims ~ C(bonus_malus) + C(power) + ns(age, df=5) + fuel + C(postcode)",
    policies,
    family=sm.families.Poisson(),
    exposure="years",
    constraints=[cirls.shape("bonus_malus", "inc"), cirls.shape("power", "inc")],
    penalty=cirls.ridge("postcode"),
).fit()

tables = {
    "bonus_malus": res.effect("bonus_malus", exp=True),
    "power": res.effect("power", exp=True),
    "age": res.effect("age", at=[18, 21, 25, 30, 40, 60, 80], ref=40, exp=True).rename(int),
    "fuel": res.effect("fuel", ref="petrol", exp=True),
    "postcode": res.effect("postcode", exp=True),
}
relativities = pd.concat(tables, names=["factor", "level"]).rename(
    columns={"effect": "relativity", "weight": "years"}
)
relativities.to_csv("relativities.csv", float_format="%.4f")
print(relativities.drop("postcode").round(3).to_string())

# A postcode that was not in the portfolio is quoted at the mean of the others.
quotes = pd.DataFrame(
    {"bonus_malus": 50, "power": 6, "age": 40, "fuel": "petrol", "postcode": [0, 1, 999]}
)
print(quotes.assign(claims_a_year=res.predict(quotes)).round(3))
