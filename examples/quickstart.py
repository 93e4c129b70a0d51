"""A vote that can only rise with income, conservatism and age, in the 1996 US election study."""

import statsmodels.api as sm

import cirls_py as cirls

data = sm.datasets.anes96.load_pandas().data
res = cirls.glm(
    "vote ~ C(income) + bs(selfLR, df=4) + age + educ",
    data,
    family=sm.families.Binomial(),
    constraints=[cirls.shape("income", "inc"), cirls.shape("selfLR", "inc"), "age >= 0"],
).fit()
print(res.summary())
print(res.effect("selfLR", at=[2, 4, 6], ref=4, exp=True).round(2))
print(res.predict(data.head()))

try:
    res.plot_term("income").savefig("quickstart.png")
except ImportError as error:
    print(f"No picture: {error}")
else:
    print("The effect of income is drawn in quickstart.png.")
