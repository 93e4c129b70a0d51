"""R's stored natural splines and cross-bases, with their arguments in this package's words."""

import json
from pathlib import Path

import pandas as pd


def _load(name):
    stored = json.loads((Path(__file__).parent.parent / "reference" / name).read_text())
    return pd.DataFrame(stored["data"], dtype=float), stored["cases"]


SPLINE_DATA, SPLINE_CASES = _load("natural-splines.json")
LAG_DATA, LAG_CASES = _load("distributed-lags.json")


def written(function, column, arguments):
    return f"{function}({column}, {', '.join(f'{k}={v!r}' for k, v in arguments.items())})"


def lag_arguments(case):
    """Give a df where R was given one, so that the knots are placed here too."""

    def margin(stored):
        given = {"fun": stored["fun"].replace("linear", "lin")}
        given |= {name: stored[name] for name in ("df", "degree") if stored[name]}
        return given | ({"knots": stored["knots"]} if stored["knots"] and not stored["df"] else {})

    return {"lag": case["lag"], "argvar": margin(case["var"]), "arglag": margin(case["lags"])}
