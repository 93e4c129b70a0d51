"""Write cross-bases.json from dlnmpy, a port of R's dlnm: ``python cross_bases.py``."""

import json
from pathlib import Path

import dlnmpy
import numpy as np

rng = np.random.default_rng(0)
INPUTS = {
    "series": rng.uniform(0, 30, 40).round(1),
    "histories": rng.uniform(0, 30, (40, 6)).round(1),
}
LINEAR = {"fun": "lin"}
EACH = {"fun": "integer"}
CASES = [
    ("series", [2, 7], LINEAR, EACH),
    ("series", [2, 7], {"fun": "ns", "df": 3}, {"fun": "ns", "df": 3}),
    ("series", [1, 8], {"fun": "bs", "df": 4}, {"fun": "bs", "df": 4, "degree": 2}),
    ("series", [0, 0], {"fun": "ns", "df": 3}, {"fun": "ns", "df": 3}),
    ("series", [3, 3], {"fun": "poly", "degree": 2}, {"fun": "strata"}),
    ("series", [0, 5], {"fun": "ns", "df": 2}, {"fun": "strata"}),
    ("series", [0, 5], {"fun": "strata", "df": 3}, {"fun": "strata", "breaks": [1, 3]}),
    ("series", [0, 5], {"fun": "strata", "breaks": [9, 20], "ref": 2}, {"fun": "strata", "df": 2}),
    ("series", [0, 5], LINEAR, {"fun": "strata", "breaks": [2, 4], "ref": 0}),
    ("series", [0, 5], LINEAR, {"fun": "strata", "breaks": [2], "intercept": False}),
    ("series", [0, 5], {"fun": "thr"}, {"fun": "poly", "degree": 3}),
    ("series", [0, 5], {"fun": "thr", "thr_value": 12, "side": "l"}, {"fun": "lin"}),
    ("series", [0, 5], {"fun": "thr", "thr_value": [10, 22]}, {"fun": "thr", "thr_value": 2}),
    ("series", [0, 5], {"fun": "thr", "thr_value": 15, "side": "d"}, EACH),
    ("series", [1, 6], {"fun": "poly", "degree": 3, "scale": 10}, {"fun": "poly", "degree": 2}),
    ("histories", [0, 5], LINEAR, EACH),
    ("histories", [3, 8], {"fun": "ns", "df": 3}, {"fun": "ns", "df": 3}),
    ("histories", [3, 8], {"fun": "strata", "df": 2}, {"fun": "poly", "degree": 2}),
]

cases = []
for name, lag, argvar, arglag in CASES:
    columns = np.asarray(dlnmpy.crossbasis(INPUTS[name], lag, dict(argvar), dict(arglag)).matrix)
    cases.append(
        {
            "x": name,
            "arguments": {"lag": lag, "argvar": argvar, "arglag": arglag},
            "incomplete": int(np.isnan(columns).any(axis=1).sum()),
            "last_rows": columns[-6:].round(10).tolist(),
        }
    )
stored = {
    "source": f"dlnmpy {dlnmpy.__version__}",
    "inputs": {name: x.tolist() for name, x in INPUTS.items()},
    "logknots": {"lag": [2, 20], "knots": dlnmpy.logknots([2, 20], 3).tolist()},
    "cases": cases,
}
Path(__file__).with_name("cross-bases.json").write_text(json.dumps(stored) + "\n")
