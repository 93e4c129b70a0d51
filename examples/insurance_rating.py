"""A simulated motor tariff that rises with engine power and falls with claim-free years."""

import numpy as np
import pandas as pd
import statsmodels.api as sm

import cirls_py as cirls

POWER = {"small": 1.0, "compact": 1.05, "family": 1.1, "executive": 1.4, "sports": 1.45}

rng, count = np.random.default_rng(1), 20_000
power = rng.choice(list(POWER), count, p=[0.3, 0.3, 0.3, 0.08, 0.02])
policies = pd.DataFrame(
    {
        "power": pd.Categorical(power, list(POWER), ordered=True),
        "claim_free": rng.integers(0, 10, count),
        "urban": rng.random(count) < 0.4,
        "years": rng.uniform(0.1, 1, count),
    }
)
rate = 0.15 * pd.Series(power).map(POWER) * (0.6 + 0.4 * 0.7**policies.claim_free)
policies["claims"] = rng.poisson(policies.years * rate * 1.3**policies.urban)

res = cirls.glm(
    "claims ~ power + C(claim_free) + urban",
    policies,
    family=sm.families.Poisson(),
    exposure=policies.years,
    constraints=[cirls.shape("power", "inc"), cirls.shape("claim_free", "dec")],
).fit()

relativities = pd.concat({name: res.effect(name, exp=True) for name in ("power", "claim_free")})
print(relativities.round(3))
print(f"Claims observed {policies.claims.sum()}, expected {res.fittedvalues.sum():.1f}")

quotes = pd.DataFrame({"power": ["small", "sports"], "claim_free": [9, 0], "urban": [False, True]})
print(quotes.assign(claims_a_year=res.predict(quotes, exposure=1.0)).round(3))
