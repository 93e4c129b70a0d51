"""Fits on Dask collections, against the in-memory fit and statsmodels."""

import gc
import os
import pickle
import re
import signal
import subprocess
import sys
import weakref
from collections import Counter

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import CollinearityWarning, ConvergenceWarning

import cirls_py as cirls
from cirls_py._dask import source
from cirls_py.distributed import fit

families, links = sm.families, sm.families.links
COLUMNS = ["const", "a", "b", "c"]
ORDER = "0 <= a <= b <= c"
POISSON = {"family": families.Poisson(), "constraints": ORDER}


def table(n=600, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.uniform(-1, 1, (n, 4)), columns=COLUMNS).assign(const=1.0)
    eta = data @ [0.5, 0.3, 0.1, 0.4]
    trials = rng.integers(0, 6, n)
    wins = rng.binomial(trials, 1 / (1 + np.exp(-eta)))
    return data.assign(
        y=rng.poisson(np.exp(eta)),
        size=rng.gamma(3, np.exp(eta) / 3),
        wins=wins,
        losses=trials - wins,
        shift=rng.normal(0, 0.1, n),
        time=rng.uniform(0.5, 2, n),
        repeats=rng.integers(0, 4, n),
    )


def lazy(data, count=3):
    return dd.from_pandas(data, npartitions=count)


def in_memory(data, response="y", **options):
    return cirls.ConstrainedGLM(data[response], data[COLUMNS], **POISSON | options).fit()


def assert_same(result, expected, draws=True):
    assert result.converged
    assert_allclose(result.params, expected.params, rtol=0, atol=1e-8)
    assert_array_equal(result.active_cons, expected.active_cons)
    for name in ("deviance", "pearson_chi2", "llf", "scale", "df_resid", "df_model", "nobs"):
        assert getattr(result, name) == pytest.approx(getattr(expected, name), rel=1e-8), name
    assert_allclose(result.lagrange, expected.lagrange, rtol=1e-5)
    assert_allclose(result.pvalues, expected.pvalues, atol=1e-7)
    assert_allclose(result.conf_int(0.1, "profile"), expected.conf_int(0.1, "profile"), atol=1e-7)
    if draws:
        assert_allclose(result.bse, expected.bse, atol=1e-7)
        assert_allclose(result.cov_params(), expected.cov_params(), atol=1e-8)
        assert_allclose(result.conf_int(), expected.conf_int(), atol=1e-7)


@pytest.fixture(scope="module")
def data():
    return table()


@pytest.fixture(scope="module")
def expected(data):
    return in_memory(data)


@pytest.fixture(scope="module")
def result(data):
    frame = lazy(data)
    return fit(frame.y, frame[COLUMNS], **POISSON)


@pytest.mark.parametrize(
    "response, family, extras, options",
    [
        ("size", None, {"var_weights": "time", "freq_weights": "repeats"}, {"use_t": True}),
        ("size", None, {"offset": "shift"}, {"scale": 2.0}),
        ("y", families.Poisson(), {"offset": "shift", "exposure": "time"}, {"scale": "X2"}),
        ("y", families.Poisson(links.Identity()), {}, {"qp_solver": "quadprog"}),
        (["wins", "losses"], families.Binomial(), {"freq_weights": "repeats"}, {"seed": 3}),
        (["wins", "losses"], families.Binomial(links.CLogLog()), {}, {"ci_method": "profile"}),
        ("size", families.Gamma(links.Log()), {"var_weights": "repeats"}, {"scale": "dev"}),
        ("y", families.NegativeBinomial(alpha=0.3), {}, {"start_params": [0, 1, 0, 0]}),
    ],
)
@pytest.mark.filterwarnings("ignore:The log-likelihood, AIC and BIC")
def test_equals_the_fit_in_memory(data, response, family, extras, options):
    def arguments(rows):
        named = {name: rows[column] for name, column in extras.items()}
        return {"endog": rows[response], "exog": rows[COLUMNS], "family": family} | named

    options = options | {"nsim": 500}
    expected = cirls.ConstrainedGLM(**arguments(data), constraints=ORDER).fit(**options)
    assert len(expected.active_cons)
    assert_same(fit(**arguments(lazy(data)), constraints=ORDER, **options), expected)


def test_without_constraints_equals_statsmodels(data):
    frame = lazy(data, 11)
    ours = fit(frame.y, frame[COLUMNS], families.Poisson(), exposure=2.0)
    theirs = sm.GLM(data.y, data[COLUMNS], families.Poisson(), exposure=np.full(600, 2.0))
    theirs = theirs.fit(tol=1e-13)
    pd.testing.assert_series_equal(ours.params, theirs.params, atol=1e-9, rtol=0)
    pd.testing.assert_series_equal(ours.tvalues, theirs.tvalues, rtol=1e-6)
    pd.testing.assert_frame_equal(ours.cov_params(), theirs.cov_params(), rtol=1e-6)
    pd.testing.assert_frame_equal(ours.conf_int(), theirs.conf_int(), rtol=1e-6)
    assert ours.llf == pytest.approx(theirs.llf, rel=1e-10)


@pytest.mark.parametrize(
    "words",
    [
        {"Cmat": pd.DataFrame({"b": [1.0], "a": [-1.0]}), "ub": 5},
        {"Cmat": [[0, 1, 1, 1]], "lb": 1, "ub": 1},
        {"constraints": [cirls.simplex("a", "b", "c"), cirls.bounds("const", ub=0.2)]},
        {"constraints": cirls.shape("a", "dec")},
    ],
)
def test_every_way_to_state_constraints(data, words):
    frame, options = lazy(data, 2), POISSON | {"constraints": None} | words
    found, expected = fit(frame.y, frame[COLUMNS], **options), in_memory(data, **options)
    assert_same(found, expected)
    for name in ("Cmat", "lb", "ub"):
        assert_array_equal(getattr(found, name), getattr(expected, name))
    pd.testing.assert_frame_equal(found.constraint_table(), expected.constraint_table(), atol=1e-6)


def unknown(array):
    return array[da.ones(len(array), dtype=bool, chunks=array.chunks[:1])]


@pytest.mark.parametrize(
    "cut",
    [
        lambda y, x: (da.from_array(y, 250), da.from_array(x, ((1, 0, 299, 300), (1, 3)))),
        lambda y, x: (y, da.from_array(x, (400, 2))),
        lambda y, x: (unknown(da.from_array(y, 300)), unknown(da.from_array(x, (300, 2)))),
        lambda y, x: (unknown(da.from_array(y, 200)), unknown(da.from_array(x, 300))),
        lambda y, x: (da.from_array(y[:, None], 350), unknown(da.from_array(x, 300))),
    ],
)
def test_arrays_chunked_in_any_way(data, expected, cut):
    endog, exog = cut(data.y.to_numpy(), data[COLUMNS].to_numpy())
    chunks = repr(endog), repr(exog)
    found = fit(endog, exog, families.Poisson(), constraints="0 <= x1 <= x2 <= x3")
    assert isinstance(found.params, np.ndarray) and isinstance(found.conf_int(), np.ndarray)
    assert_same(found, expected)
    assert (repr(endog), repr(exog)) == chunks


def test_a_column_that_is_constant_only_within_partitions_is_not_the_intercept():
    exog = np.column_stack([np.repeat([1.0, 2.0], 3), np.ones(6)])
    found = fit(np.arange(6.0), da.from_array(exog, 3), constraints="x1 <= 1")
    assert_allclose(found.params, [1, 1])
    assert "const" in str(found.summary())


def test_arrays_beside_dataframes(data, expected):
    frame = lazy(data)
    assert_same(fit(da.from_array(data.y.to_numpy(), 250), frame[COLUMNS], **POISSON), expected)


@pytest.mark.parametrize(
    "prepare",
    [
        lambda frame: frame.repartition(npartitions=2),
        lambda frame: frame.repartition(npartitions=5),
        lambda frame: frame.set_index("time"),
        lambda frame: frame.merge(lazy(pd.DataFrame({"repeats": range(4), "z": 1}), 2)),
        lambda frame: frame.persist(),
        lambda frame: dd.concat([frame[frame.a < 0], frame[frame.a >= 0]]),
    ],
    ids=["fewer", "more", "set_index", "merge", "persist", "concat"],
)
def test_any_computation_may_lead_to_the_partitions(data, expected, prepare):
    frame = prepare(lazy(data))
    assert_same(fit(frame.y, frame[COLUMNS], **POISSON), expected, draws=False)


def test_parquet_columns_read_apart_stay_aligned(data, expected, tmp_path):
    lazy(data, 6).to_parquet(tmp_path, write_index=False)
    endog, exog = dd.read_parquet(tmp_path, columns=["y"]), dd.read_parquet(tmp_path)[COLUMNS]
    assert_same(fit(endog.y, exog, **POISSON), expected)


def test_partitions_with_nothing_to_fit(data):
    data = data.assign(row=data.index)
    data.loc[200:299, "repeats"], data.loc[300:399, "a"], data.loc[450, "time"] = 0, np.nan, np.nan
    data.loc[500:, ["wins", "losses"]] = 0

    def arguments(rows):
        rows = rows[rows.row >= 100]
        counts, weights = rows[["wins", "losses"]], (rows.repeats, rows.time)
        return counts, rows[COLUMNS], families.Binomial(), None, None, *weights, "drop"

    expected = cirls.ConstrainedGLM(*arguments(data), constraints=ORDER).fit()
    assert_same(fit(*arguments(lazy(data, 6)), constraints=ORDER), expected)
    frame = lazy(data)
    frame = frame[frame.y < 0]
    with pytest.raises(ValueError, match="nothing to fit"):
        fit(frame.y, frame[COLUMNS])


def test_hard_designs(data):
    frame = lazy(data.assign(twin=data.a, near=data.a + 1e-6 * data["shift"]))
    with pytest.warns(CollinearityWarning, match="a, twin"):
        found = fit(frame.y, frame[[*COLUMNS, "twin"]], families.Poisson(), constraints="b >= 0")
    assert found.bse.isna().tolist() == [False, True, False, False, True]
    assert found.df_resid == 596
    found = fit(frame["size"], frame[["const", "a", "near"]])
    exact = np.linalg.lstsq(frame[["const", "a", "near"]].compute(), data["size"], rcond=None)[0]
    assert_allclose(found.params, exact, rtol=1e-6)


def test_trace_and_maxiter(data, capsys):
    frame = lazy(data)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        found = fit(frame.y, frame[COLUMNS], **POISSON, maxiter=2, trace=True)
    assert not found.converged and "Warning: The fit did not converge" in str(found.summary())
    assert capsys.readouterr().out.count("deviance") == 2


def test_tall_data_are_read_a_few_times_and_never_kept(monkeypatch):
    monkeypatch.setattr(source, "_SAMPLE_ROWS", 3000)
    data, ends = table(80_000), [0, 500, 20_000, 50_000, 80_000]
    reads, blocks, alive, samples = Counter(), [], [], []

    def read(i):
        alive.append(sum(block() is not None for block in blocks))
        block = data[[*COLUMNS, "y"]][ends[i] : ends[i + 1]].to_numpy(copy=True)
        reads[i] += 1
        blocks.append(weakref.ref(block))
        return block

    def thinned(self, stride, original=source.DaskSource.thinned):
        samples.append(original(self, stride))
        return samples[-1]

    monkeypatch.setattr(source.DaskSource, "thinned", thinned)
    parts = [da.from_delayed(dask.delayed(read)(i), (np.nan, 5), float) for i in range(4)]
    array = da.concatenate(parts, allow_unknown_chunksizes=True)
    gc.disable()  # a partition must not have to wait for the collector
    try:
        with dask.config.set(scheduler="synchronous"):
            found = fit(array[:, 4], array[:, :4], families.Poisson(), constraints="x1 <= x2")
    finally:
        gc.enable()
    assert_same(found, in_memory(data, constraints="a <= b"), draws=False)
    found.summary()
    assert len(set(reads.values())) == 1 and reads[0] <= 11
    assert max(alive) <= 1 and all(block() is None for block in blocks)
    assert samples and all(2000 < len(sample.endog) <= 3000 for sample in samples)


def test_the_answer_does_not_depend_on_the_order_of_work(data):
    frame, answers = lazy(data, 12), []
    for scheduler in ("synchronous", "threads"):
        with dask.config.set(scheduler=scheduler, num_workers=4):
            found = fit(frame["size"], frame[COLUMNS], constraints=ORDER, nsim=100)
        answers.append([*found.params, *found.bse, found.deviance])
    assert answers[0] == answers[1]


def test_data_that_change_between_passes_are_refused(data):
    lengths = iter(range(600, 0, -1))
    block = dask.delayed(lambda: data[["y", *COLUMNS]].to_numpy()[: next(lengths)])()
    array = da.from_delayed(block, (np.nan, 5), float)
    with pytest.raises(RuntimeError, match="changed during the fit, from 600 rows to 599"):
        fit(array[:, 0], array[:, 1:])


@pytest.mark.parametrize(
    "column, value, message",
    [
        ("b", np.nan, r"Column 'b' of exog has missing values \(NaN\) in row 450"),
        ("c", np.inf, "Column 'c' of exog has infinite values"),
        ("y", np.nan, "response 'y' has missing values"),
        ("y", -1, "response 'y' of a Poisson model must be non-negative, but is -1 in row 450"),
        ("repeats", -2, "freq_weights must be non-negative"),
        ("time", 0, "exposure must be positive"),
    ],
)
def test_bad_values_are_located(data, column, value, message):
    data = data.astype(float)
    data.loc[450, column] = value
    frame = lazy(data)
    with pytest.raises(ValueError, match=f"In partition 2: .*{message}"):
        fit(frame.y, frame[COLUMNS], exposure=frame.time, freq_weights=frame.repeats, **POISSON)


def test_misaligned_rows_are_refused(data):
    frame, y = lazy(data), data.y.to_numpy()
    exog, array = frame[COLUMNS], da.from_array(data[COLUMNS].to_numpy(), 300)
    for endog, design, message in [
        (lazy(data, 2).y, exog, "not aligned: exog has 3 and endog has 2"),
        (lazy(data, 1).y, exog, "not aligned: exog has 3 and endog has 1"),
        (frame.y[frame.y > 0], exog, "not aligned: one has 200 rows in exog but"),
        (frame.y.map_partitions(lambda part: part[::-1]), exog, "different indices"),
        (unknown(da.from_array(y, 350)), unknown(array), "not aligned: one has 300 rows"),
        (y[1:], array, "endog has 599 rows, but the data have 600"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(endog, design)


@pytest.mark.parametrize(
    "arguments, error, message",
    [
        ({"cov_type": "HAC"}, NotImplementedError, "cov_type='HAC' is not available"),
        ({"penalty": np.eye(4)}, NotImplementedError, "(?s)penalty.* is not available"),
        ({"method": "newton"}, NotImplementedError, "method='newton' is not available"),
        ({"maxit": 3}, TypeError, "Did you mean 'maxiter'"),
        ({"endog": "y ~ a"}, TypeError, "Formulas are not available"),
        ({"exog": np.eye(4)}, TypeError, "use ConstrainedGLM"),
        ({"exog": lazy(pd.DataFrame({"g": ["u"]}))}, ValueError, "'g' of exog must be numeric"),
        ({"offset": "shift"}, TypeError, "offset must be a Dask collection"),
        ({"offset": pd.Series([1.0])}, TypeError, "offset must be a Dask collection"),
        ({"family": "poisson"}, TypeError, r"sm.families.Poisson\(\)"),
        ({"constraints": "d >= 0"}, cirls.ConstraintError, "'d'"),
        ({"nsim": 10**9}, ValueError, "250,000,000"),
        ({"scale": -1}, ValueError, "scale must be"),
    ],
)
def test_bad_arguments_are_refused_before_any_pass(data, arguments, error, message):
    frame = lazy(data).map_partitions(lambda part: pytest.fail("read"), meta=data)
    with pytest.raises(error, match=message):
        fit(**{"endog": frame.y, "exog": frame[COLUMNS]} | arguments)


def test_summary_is_the_one_in_memory(result, expected):
    def lines(summary):
        text = re.sub(r"Pseudo R-squ.*|(?=Date:|Time:|No. Iter).{37}", "", str(summary))
        return [line.rstrip() for line in text.splitlines()]

    assert lines(result.summary(alpha=0.1)) == lines(expected.summary(alpha=0.1))
    assert "a &lt;= b" in result.summary().as_html()


def test_results_pickle_without_dask_objects(result, expected):
    saved = pickle.dumps(result)
    assert len(saved) < 6000 and not re.search(rb"(?<!_)dask|distributed\.", saved)
    assert_same(pickle.loads(saved), expected)
    state = result.__getstate__()
    with pytest.raises(pickle.UnpicklingError, match="later release"):
        result.__setstate__(state | {"_format": state["_format"] + 1})


def test_predict(data, result, expected):
    frame, rows = lazy(data), data[COLUMNS]
    wanted = expected.predict(rows, offset=data["shift"], exposure=2.0)
    series = result.predict(frame[data.columns[::-1]], offset=frame["shift"], exposure=2.0)
    assert isinstance(series, dd.Series)
    assert_allclose(frame.assign(mean=series).compute()["mean"], wanted, rtol=1e-8)
    assert_allclose(result.predict(frame, offset="shift", exposure=2.0).compute(), wanted, 1e-8)
    array = da.from_array(rows.to_numpy(), (250, 3))
    for exog in (array, unknown(array)):
        values = result.predict(exog, offset=data["shift"].to_numpy(), exposure=2.0)
        assert isinstance(values, da.Array)
        assert_allclose(values.compute(), wanted, rtol=1e-8)
    pd.testing.assert_series_equal(result.predict(data, which="linear"), rows @ result.params)
    assert result.predict(frame[frame.y < 0]).compute().empty


def test_predict_reads_nothing_and_reports_mistakes_at_once(data, result):
    frame = lazy(data).map_partitions(lambda part: pytest.fail("read"), meta=data)
    assert result.predict(frame).npartitions == 3
    with pytest.raises(ValueError, match="lacks the model's columns 'c'"):
        result.predict(frame[["const", "a", "b"]])
    with pytest.raises(ValueError, match="the model has 4 columns"):
        result.predict(da.ones((5, 3)))
    with pytest.raises(ValueError, match="not aligned"):
        result.predict(frame, offset=lazy(data, 2).time)
    with pytest.raises(TypeError, match="do not keep the data"):
        result.predict()


def test_dask_is_optional():
    script = """
import sys, cirls_py as cirls
assert "dask" not in sys.modules and not hasattr(cirls, "nothing")
sys.modules["dask"] = None
try:
    cirls.distributed
except ImportError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "cirls-py[dask]" in done.stdout, done.stderr
    assert cirls.distributed.fit is fit


def test_a_cluster_survives_the_loss_of_a_worker(data, expected, result, tmp_path):
    lazy(data, 4).to_parquet(tmp_path / "data")
    reads, killed = tmp_path / "reads", tmp_path / "killed"

    def die_at_third_read(part, workers):
        if part.index[0] == 0:
            with reads.open("a") as log:
                log.write(".")
            if reads.read_text() == "..." and os.getpid() in workers:
                killed.write_text(str(os.getpid()))
                os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return part

    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",  # None would still claim port 8787
        scheduler_kwargs={"dashboard": False},
        local_directory=tmp_path,
        silence_logs=50,
    )
    with cluster, Client(cluster) as client:
        workers = list(client.run(os.getpid).values())
        assert len(set(workers) - {os.getpid()}) == 2
        frame = dd.read_parquet(tmp_path / "data")
        calm = fit(frame.y, frame[COLUMNS], **POISSON)
        assert_allclose(calm.predict(frame).compute(), expected.mu, rtol=1e-8)

        kept = frame.repartition(npartitions=3).persist()
        assert_allclose(fit(kept.y, kept[COLUMNS], **POISSON).params, calm.params, atol=1e-9)
        del kept

        frame = frame.map_partitions(die_at_third_read, workers, meta=data)
        troubled = fit(frame.y, frame[COLUMNS], **POISSON)
        survivors = set(client.run(os.getpid).values()) & set(workers)
        assert survivors == set(workers) - {int(killed.read_text())} and len(survivors) == 1
        assert len(reads.read_text()) > 4
    assert_same(calm, expected)
    assert_same(troubled, expected)
    if not np.__version__.startswith("1."):  # its last bit can differ from process to process
        assert_array_equal(troubled.params, calm.params)


def test_criteria_ratios_and_tests_are_those_in_memory(data, expected):
    frame = lazy(data)
    found = fit(frame.y, frame[COLUMNS], **POISSON)
    assert_allclose([found.aic, found.bic], [expected.aic, expected.bic_llf])
    assert_allclose(found.ratio("c", "const"), expected.ratio("c", "const"), 1e-5)
    assert_allclose(found.wald_test_terms().pvalues, expected.wald_test_terms().pvalues, atol=1e-7)
    assert_allclose(found.coef_simu(50), expected.coef_simu(50), atol=1e-6)
    assert found.test_constraints("constraints").pvalue == pytest.approx(
        expected.test_constraints("constraints").pvalue, 1e-5
    )
    free = POISSON | {"constraints": None}
    smaller = fit(frame.y, frame[COLUMNS[:-1]], **free)
    larger = fit(frame.y, frame[COLUMNS], **free)
    test = larger.compare_lr_test(smaller)
    assert test.statistic == pytest.approx(smaller.deviance - larger.deviance) and test.df == 1
    assert cirls.compare(found, expected).delta_aic.max() < 1e-6
    with pytest.raises(ValueError, match="on Dask"):
        found.uncons()
