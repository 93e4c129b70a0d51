"""Saved results give the same answers: copied, in a new process, and from earlier releases.

``python -m tests.test_saving`` adds the files of the current format to ``tests/saved``. Files that
are there must never be rewritten: every release has to go on loading them.
"""

import copy
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import cirls_py as cirls
from cirls_py._saving.states import FORMAT

from .helpers import opens_stored_pickles
from .saved import kinds

SAVED = Path(__file__).parent / "saved"
NEW = {"x": [0.2, 0.8], "dose": [1, 3], "z": [0.0, 1.0]}
WITH_PANDAS_3_TEXT = {"format3-dask", "format3-designs", "format3-designs-small"}


def fitted():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(60), "dose": np.arange(60) % 4, "z": rng.normal(size=60)})
    data["y"] = rng.poisson(np.exp(1 + data.x))
    return cirls.glm(
        "y ~ bs(x, df=4) + C(dose) + z",
        data,
        family=sm.families.Poisson(),
        exposure=rng.uniform(1, 2, 60),
        constraints=[cirls.shape("x", "inc"), cirls.shape("dose", "inc"), "z >= 0"],
        penalty=cirls.roughness("x"),
    ).fit(scale="X2", cov_type="cluster", cov_kwds={"groups": np.arange(60) // 2}, seed=5)


def stored(name):
    """Return a release's figures, with today's for the limits and p-values that it got wrong."""
    figures = json.loads((SAVED / f"{name}.json").read_text())
    corrections = json.loads((SAVED.parent / "reference" / "saved-corrections.json").read_text())
    for position, value in corrections.get(name, {}).items():
        figures[int(position)] = value
    return figures


def report(results):
    """Return exact figures, simulated ones, and the summary without its clock."""
    prediction = results.get_prediction(pd.DataFrame(NEW))
    with pytest.warns(UserWarning, match="AIC"):
        aic = results.aic
    exact = [
        *(results.params, results.pvalues, results.conf_int(method="profile"), results.lagrange),
        *(results.predict(pd.DataFrame(NEW)), prediction.conf_int(method="profile"), results.Cmat),
        *(aic, results.df_resid, results.scale, results.vcov(constrained=False)),
    ]
    simulated = [results.bse, results.conf_int(), results.edf(20).edf]
    lines = str(results.summary()).splitlines() + str(results.summary2()).splitlines()
    text = [line for line in lines if not line.startswith(("Date:", "Time:"))]
    return [
        np.concatenate([np.ravel(v) for v in part]).tolist() for part in (exact, simulated)
    ], text


@pytest.fixture(scope="module")
def results():
    return fitted()


@pytest.mark.parametrize("remove_data", [False, True])
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))])
def test_copies(results, clone, remove_data):
    twin = clone(fitted())
    if remove_data:
        twin.remove_data()
        twin = clone(twin)
        assert twin.model.exog is None and twin.fittedvalues is None
        with pytest.raises(ValueError, match="remove_data"):
            twin.uncons()
    else:
        assert_allclose(twin.model.fit(scale="X2").params, results.params)
    (exact, simulated), text = report(twin)
    assert_allclose(exact + simulated, np.concatenate(report(results)[0]), 1e-9, 1e-14)
    assert text == report(results)[1]


def test_loading_at_the_top_of_a_new_script(results, tmp_path):
    fitted().save(tmp_path / "whole")
    fitted().save(tmp_path / "small", remove_data=True)
    script = f"""
import json, pickle, statsmodels.api as sm
loaded = [pickle.load(open({str(tmp_path / "whole")!r}, "rb"))]
loaded.append(sm.load({str(tmp_path / "small")!r}))
from tests.test_saving import report
print(json.dumps([report(results) for results in loaded]))
"""
    output = subprocess.check_output([sys.executable, "-c", script], cwd=SAVED.parent.parent)
    for figures, text in json.loads(output):
        assert_allclose(np.concatenate(figures), np.concatenate(report(results)[0]), 1e-9, 1e-14)
        assert text == report(results)[1]


def test_size_without_data_is_free_of_the_rows():
    def size(count):
        X = np.random.default_rng(1).normal(size=(count, 3))
        results = cirls.ConstrainedGLM(
            (X[:, 0] > X[::-1, 1]) * 1.0, X[:, [0, 2]], sm.families.Binomial(), Cmat=[0, 1]
        )
        results = results.fit(cov_type="cluster", cov_kwds={"groups": np.arange(count) // 3})
        assert len(results.resid_pearson) == len(results.model.weights) == count
        results.remove_data()
        return len(pickle.dumps(results))

    assert size(5000) < size(200) + 500


@pytest.mark.parametrize("kind", ["whole", "small"])
@pytest.mark.parametrize("version", [path.stem[6:] for path in sorted(SAVED.glob("format?.json"))])
@opens_stored_pickles
def test_files_of_every_released_format(version, kind):
    expected = stored(f"format{version}")
    loaded = sm.load(SAVED / f"format{version}-{kind}.pickle")
    assert_allclose(report(loaded)[0][0], expected, 1e-6, 1e-10)
    if kind == "whole":
        assert_allclose(loaded.model.fit().params, loaded.params, 1e-3, 1e-5)


@pytest.mark.parametrize("path", sorted(SAVED.glob("format*-*.json")), ids=lambda path: path.stem)
def test_files_of_every_kind(path):
    kind = path.stem.partition("-")[2]
    if path.stem in WITH_PANDAS_3_TEXT and pd.__version__.startswith("2."):
        pytest.skip("pandas 2 cannot open the text columns that pandas 3 has pickled")
    loaded = pickle.loads(path.with_suffix(".pickle").read_bytes())
    assert_allclose(kinds.figures(kind, loaded), stored(path.stem), 1e-6, 1e-9)


if __name__ == "__main__":
    with (SAVED / f"format{FORMAT}.json").open("x") as file:
        json.dump(report(fitted())[0][0], file)
    fitted().save(SAVED / f"format{FORMAT}-whole.pickle")
    fitted().save(SAVED / f"format{FORMAT}-small.pickle", remove_data=True)
    kinds.write(FORMAT)
