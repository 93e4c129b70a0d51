"""Linear relations written as text."""

import numpy as np
import pandas as pd
import pytest
from numpy import inf
from numpy.testing import assert_allclose, assert_array_equal

import cirls_py as cirls
from cirls_py._constraints import parse_hypotheses

from ..words import expand, labels

ABC = ["a", "b", "c"]
AWKWARD = [
    *("Intercept", "x", "x1", "x10", "x:x1", "x - 1", "e", "größe", "年齢", "net income", "a, b"),
    *("bs(x, df=4)[2]", "C(age)[T.18-25]", "C(n)[T.>=5]", 'Q("net income")', "I(x ** 2)"),
    *("C(bin)[T.(0, 5]]", "C(g)[T.b]:x", "2nd", "C(s)[T.a == b]", "np.log(x + 1)", "-z", "(w)"),
]


@pytest.mark.parametrize(
    ("text", "C", "lb", "ub"),
    [
        ("a >= 0", [[1, 0, 0]], [0], [inf]),
        ("a>1", [[1, 0, 0]], [1], [inf]),
        ("a < -1.5e-1", [[1, 0, 0]], [-inf], [-0.15]),
        ("a = b", [[1, -1, 0]], [0], [0]),
        ("a + b == 1", [[1, 1, 0]], [1], [1]),
        ("2 <= c", [[0, 0, 1]], [2], [inf]),
        ("0 <= a + 2*b <= 1", [[1, 2, 0]], [0], [1]),
        ("3 >= a + 1 >= -1", [[1, 0, 0]], [-2], [2]),
        ("a <= b <= c", [[1, -1, 0], [0, 1, -1]], [-inf, -inf], [0, 0]),
        ("a ≥ 0, b ≤ −1,", [[1, 0, 0], [0, 1, 0]], [0, -inf], [inf, -1]),
        ("-(a - 2*(b - 1))/4 + c*3 >= a", [[-1.25, 0.5, 3]], [0.5], [inf]),
        ("a >= 0,\n  b >= .5", [[1, 0, 0], [0, 1, 0]], [0, 0.5], [inf, inf]),
    ],
)
def test_relations(text, C, lb, ub):
    rows = expand(ABC, text)
    assert (rows.C.tolist(), rows.lb.tolist(), rows.ub.tolist()) == (C, lb, ub)


def test_labels_are_the_relations_as_written():
    rows = expand(ABC, "a<=b <=  c, 0 < a + 2*b < 1, c = 2")
    assert labels(rows) == ["a <= b", "b <= c", "0 <= a + 2*b <= 1", "c == 2"]


def test_random_relations_among_awkward_names():
    rng = np.random.default_rng(0)
    for _ in range(300):
        weights = np.zeros(len(AWKWARD))
        chosen = rng.choice(len(AWKWARD), 4, replace=False)
        weights[chosen] = rng.choice([-3, -2, 2, 0.5], 4)
        gap = rng.choice(["", " "])
        parts = [f"{weights[j]:+}{gap}*{gap}{AWKWARD[j]}" for j in chosen]
        rows = expand(AWKWARD, f"{gap.join(parts)}{gap}>={gap}1,{gap}{AWKWARD[chosen[0]]} <= 7")
        assert_array_equal(rows.C, [weights, np.eye(len(AWKWARD))[chosen[0]]])
        assert (rows.lb[0], rows.ub[1]) == (1, 7)


def test_calls_may_be_spaced_and_quoted_in_any_way():
    rows = expand(AWKWARD, "bs(x,df=4)[2] + I(x**2) + Q('net income') + `a, b` >= 0")
    found = {AWKWARD[j] for j in np.flatnonzero(rows.C[0])}
    assert found == {"bs(x, df=4)[2]", "I(x ** 2)", 'Q("net income")', "a, b"}


def test_names_that_a_formula_makes():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"y": rng.normal(size=90), "x": rng.random(90)})
    data["net income"], data["n"] = rng.random(90), rng.choice(["1-4", "<1", ">=5"], 90)
    result = cirls.glm(
        'y ~ bs(x, df=4) + C(n) + Q("net income")',
        data,
        constraints='bs(x, df=4)[2] == 1, C(n)[T.>=5] - C(n)[T.<1] = 2, Q("net income") >= 3',
    ).fit()
    params = result.params
    assert params["bs(x, df=4)[2]"] == 1
    assert params.filter(like="income").item() == 3
    assert_allclose(params["C(n)[T.>=5]"] - params["C(n)[T.<1]"], 2)


@pytest.mark.parametrize(
    ("text", "place", "message"),
    [
        ("age * dose >= 0", 4, "not linear"),
        ("1 / age >= 0", 2, "not linear"),
        ("age**2 <= 1", 3, "linear"),
        ("abs(age) <= 1", 0, "cannot call a function"),
        ("age + dsoe >= 0", 6, "Did you mean 'dose'"),
        ("ages >= 0", 0, "Did you mean 'age'"),
        ("C(g) >= 0", 0, "cirls.bounds"),
        ("age", 3, "Expected a comparison"),
        ("age >=", 6, "Expected a coefficient name"),
        ("2 age >= 0", 2, r"Expected \+"),
        ("age != 0", 4, r"Expected \+"),
        ("(age >= 0", 5, r"Expected '\)'"),
        ("age / 0 >= 1", 4, "divides by zero"),
        ("age - age >= 1", 0, "No coefficient is left"),
        ("2 <= age <= 1", 0, "lower bound 2 is above"),
        ("age >= 1e999", 12, "too large"),
        ("__import__('os').getcwd() >= 0", 0, "No coefficient is named"),
        ("", 0, "Expected a coefficient name"),
    ],
)
def test_errors_point_at_the_place(text, place, message):
    with pytest.raises(cirls.ConstraintError, match=message) as caught:
        expand(["age", "dose", "C(g)[T.b]"], text)
    line, caret = str(caught.value).split("\n")[-2:]
    assert (line, caret) == ("    " + text, " " * (4 + place) + "^")


def test_ambiguous_names_are_refused():
    with pytest.raises(cirls.ConstraintError, match="both a number and a name"):
        expand(["0", "1"], "1 >= 0")
    assert expand(["0", "1"], "`1` >= 0.0").C.tolist() == [[0, 1]]
    with pytest.raises(cirls.ConstraintError, match="2 coefficients have this name"):
        expand(["a", "a"], "a >= 0")


def test_hypotheses():
    R, q = parse_hypotheses(ABC, "a = b + 2, c, 2*a = b = 1")
    assert R.tolist() == [[1, -1, 0], [0, 0, 1], [2, -1, 0], [0, 1, 0]]
    assert q.tolist() == [2, 0, 0, 1]
    with pytest.raises(cirls.ConstraintError, match="must be an equality"):
        parse_hypotheses(ABC, "a >= 0")


def test_fuzzed_text_gives_a_result_or_a_constraint_error():
    rng = np.random.default_rng(2)
    operands = [*AWKWARD, "0", "1", ".5", "1e308", "1e-320", "1e999", "(x + 1)", "(1 - 1)"]
    joints = [" + ", "-", "*", "/", " >= ", "<=", "==", "<", ",", "≥"]
    junk = [*"()[]`'\"\\\n\t\x00.:^!%{}²٣\ud800", "**", "nan", "inf", "lambda", "", " "]
    parsed = 0
    for _ in range(4000):
        pools = [(operands, joints)[i % 2] for i in range(rng.choice([1, 3, 3, 5, 5, 7, 12]))]
        pools = [junk if rng.random() < 0.08 else pool for pool in pools]
        text = "".join(pool[rng.integers(len(pool))] for pool in pools)
        try:
            rows = expand(AWKWARD, text)
        except cirls.ConstraintError:
            continue
        parsed += 1
        assert np.isfinite(rows.C).all() and rows.C.any(axis=1).all(), text
        assert (rows.lb <= rows.ub).all(), text
        assert_array_equal(expand(AWKWARD, labels(rows)).C, rows.C, err_msg=text)
    assert parsed > 400


def test_fuzzed_arithmetic_agrees_with_python():
    rng = np.random.default_rng(3)

    def linear(depth):
        if depth == 0:
            return rng.choice([*ABC, "1.5"])
        forms = ["{} + {}", "{}-{}", "-({}) - -{}", "3*({} - {})", "({})/4 + {}*2", "{}/2/5*3+{}"]
        return rng.choice(forms).format(linear(depth - 1), linear(rng.integers(depth)))

    for _ in range(200):
        text, point = f"{linear(3)} + 0.0137*a", rng.normal(size=3)
        R, q = parse_hypotheses(ABC, text)
        assert_allclose(R @ point - q, eval(text, dict(zip(ABC, point))), atol=1e-10)


def test_long_and_deep_text():
    assert expand(ABC, "-" * 20_000 + "a >= 0").C.tolist() == [[1, 0, 0]]
    assert expand(ABC, "+".join("a" * 5000) + ">= 0").C.tolist() == [[5000, 0, 0]]
    for text in ("(" * 100_000, "z" * 100_000, "9" * 100_000, "a" + "[" * 100_000, "`" * 100_000):
        with pytest.raises(cirls.ConstraintError) as caught:
            expand(ABC, text)
        assert len(str(caught.value)) < 600
