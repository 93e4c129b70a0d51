"""A motor tariff on simulated policies: from claim costs to a rating table and a lift chart.

docs/study-tariff.md explains each step. The figure needs matplotlib.
"""

import numpy as np
import pandas as pd
from matplotlib import pyplot

import cirls_py as cirls

rng = np.random.default_rng(0)
count = 25_000
policies = pd.DataFrame(
    {
        "age": 18 + rng.binomial(62, rng.beta(1.6, 2.2, count)),
        "claim_free": rng.binomial(5, rng.beta(1.2, 0.8, count)),
        "vehicle_group": 1 + rng.binomial(9, rng.beta(3, 3, count)),
        "area": rng.choice(["country", "town", "city"], count, p=[0.3, 0.45, 0.25]),
        "years": rng.uniform(0.2, 1, count),
    }
)
frequency = (
    0.2
    * (1 + 2.5 * np.exp(-(policies.age - 18) / 7))
    * 0.87**policies.claim_free
    * np.select([policies.vehicle_group < 5, policies.vehicle_group < 8], [1, 1.4], 2)
    * policies.area.map({"country": 0.8, "town": 1, "city": 1.3})
)
claims = rng.poisson(policies.years * frequency)
policies["premium"] = rng.gamma(2 * claims, 600) / policies.years  # the cost for a year
training = policies[:20_000]
held_out = policies[20_000:]

res = cirls.glm(
    "premium ~ ns(age, knots=[25, 35, 55]) + C(claim_free) + C(vehicle_group) + area",
    training,
    family=cirls.Tweedie(),
    var_weights="years",
    constraints=[
        cirls.limits("age", ub=2, ref=45, exp=True),
        cirls.limits("claim_free", step=(0.85, 1), exp=True),
        cirls.shape("vehicle_group", "inc"),
    ],
    penalty=cirls.fuse("vehicle_group", lam="bic"),
).fit()
print(f"The variance is the mean to the power {res.family.var_power:.2f}.")

ages = [18, 21, 25, 30, 45, 60, 80]
tariff = res.rating_table(balance=True, at={"age": ages}, ref={"age": 45, "area": "town"})
tariff.to_csv("tariff.csv", index=False)
print(tariff.round(2).round({"weight": 0}).to_string(index=False))

lift = res.calibration(data=held_out, bins=5)
print(lift.round().astype(int))

figure, axes = pyplot.subplots(2, 2, figsize=(11, 7.5), layout="constrained")
res.plot_term("age", axes[0, 0], ref=45, exp=True)
res.plot_term("vehicle_group", axes[0, 1], exp=True)
res.plot_calibration(pd.cut(held_out.age, [17, *ages[1:]]), held_out, ax=axes[1, 0])
res.plot_calibration(data=held_out, ax=axes[1, 1])
figure.savefig("tariff.png")
