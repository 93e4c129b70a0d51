"""A synthetic motor portfolio, and the two tariffs that are fitted to it."""

import numpy as np
import pandas as pd
import statsmodels.api as sm

import cirls_py as cirls

FORMULA = (
    "claims ~ C(bonus_malus) + C(power) + bs(age, df=8) + region + brand + area + fuel"
    " + vehicle_age + log_density"
)
SMALL_FACTORS = {"region": 22, "brand": 11, "area": 6, "fuel": 2}


def policies(count=680_000, postcodes=1000, claim_free=0, seed=0):
    """Return a table of policies. The first `claim_free` postcodes have no claims."""
    rng = np.random.default_rng(seed)

    def draw(levels, decay):
        shares = np.exp(-decay * np.linspace(0, 1, levels))
        return rng.choice(levels, count, p=shares / shares.sum())

    def named(name, codes, levels):
        return pd.Categorical.from_codes(codes, [f"{name[0].upper()}{i:04}" for i in range(levels)])

    table = pd.DataFrame(
        {
            "bonus_malus": 50 + 2 * draw(50, 3.0),
            "power": 4 + draw(12, 2.5),
            "age": 18 + rng.binomial(72, rng.beta(2.2, 3.4, count)),
            "vehicle_age": rng.gamma(2.0, 3.5, count),
            "log_density": rng.normal(6.0, 1.8, count),
            "years": rng.uniform(0.05, 1.0, count),
        }
    )
    log_rate = (
        -2.9
        + 0.7 * np.log(table.bonus_malus / 50)
        + 0.015 * table.power
        + 0.8 * np.exp(-(table.age - 18) / 8)
        - 0.015 * table.vehicle_age
        + 0.05 * table.log_density
    )
    for name, levels in (SMALL_FACTORS | {"postcode": postcodes}).items():
        codes = draw(levels, 1.5)
        table[name] = named(name, codes, levels)
        log_rate += rng.normal(0, 0.15, levels)[codes]
    claims = rng.poisson(table.years * np.exp(log_rate))
    return table.assign(claims=np.where(table.postcode.cat.codes < claim_free, 0, claims))


def model(table, postcodes=False, penalty=None):
    """Return the tariff of 108 columns, or that with the postcodes as well."""
    return cirls.glm(
        FORMULA + " + postcode" * postcodes,
        table,
        family=sm.families.Poisson(),
        exposure="years",
        constraints=[cirls.shape("bonus_malus", "inc"), cirls.shape("power", "inc")],
        penalty=penalty,
    )
