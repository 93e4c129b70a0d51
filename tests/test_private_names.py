"""The private names of patsy, formulaic and statsmodels that the package uses.

No release promises to keep them, so an upgrade that drops or changes one should fail here first.
"""

import inspect
from importlib import import_module

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm

GLM = "statsmodels.genmod.generalized_linear_model:GLM"
MATERIALIZER = "formulaic.materializers:PandasMaterializer"

# What is called or overridden, with the first parameters that the package relies on.
CALLABLES = {
    "patsy:EvalFactor.eval": "self memorize_state data",
    "patsy:EvalFactor._eval": "self code memorize_state data",
    "patsy.categorical:_CategoricalBox": "data contrast levels",
    "patsy.categorical:guess_categorical": "data",
    "patsy.eval:VarLookupDict": "dicts",
    "patsy.mgcv_cubic_splines:CC": "",
    "patsy.mgcv_cubic_splines:CR": "",
    "patsy.mgcv_cubic_splines:TE": "",
    "patsy.splines:BS": "",
    "patsy.util:SortAnythingKey": "obj",
    f"{MATERIALIZER}._combine_columns": "self cols spec drop_rows",
    f"{MATERIALIZER}._encode_evaled_factor": "self factor spec drop_rows reduced_rank",
    f"{MATERIALIZER}._evaluate": "self expr metadata spec",
    f"{MATERIALIZER}._evaluate_factor": "self factor spec drop_rows",
    f"{MATERIALIZER}._get_columns_for_term": "self factors spec scale",
    f"{MATERIALIZER}._is_categorical": "self values",
    "formulaic.utils.code:format_expr": "expr",
    "formulaic.utils.layered_mapping:LayeredMapping": "layers",
    "formulaic.utils.null_handling:find_nulls": "values",
    "formulaic.utils.stateful_transforms:stateful_eval": "expr env metadata state spec variables",
    "formulaic.utils.variables:Variable": "name",
    f"{GLM}._derivative_exog": "self params exog transform dummy_idx count_idx",
    f"{GLM}._estimate_x2_scale": "self mu",
    "statsmodels.discrete.discrete_margins:_check_at_is_all": "method",
    "statsmodels.discrete.discrete_margins:_get_margeff_exog": "exog at atexog ind",
    "statsmodels.genmod.families:NegativeBinomial._resid_dev": "self endog mu",
}
# What the package sets or reads on its own subclasses, for the inherited methods to use.
MODEL_ATTRIBUTES = "_data_attr _has_freq_weights _has_var_weights _init_keys _offset_exposure"
if not sm.__version__.startswith("0.14"):
    MODEL_ATTRIBUTES += " _has_exposure _has_offset _optim_hessian _tmp_like_exog"
RESULTS_ATTRIBUTES = "_cache _endog _freq_weights _iweights _n_trials _use_t _var_weights"


@pytest.mark.parametrize("path", CALLABLES)
def test_functions_and_classes(path):
    module, _, names = path.partition(":")
    found = import_module(module)
    for name in names.split("."):
        found = getattr(found, name)
    expected = CALLABLES[path].split()
    assert list(inspect.signature(found).parameters)[: len(expected)] == expected


def test_attributes_of_a_fitted_glm():
    results = sm.GLM([1.0, 3, 2], np.ones(3)).fit()
    assert set(MODEL_ATTRIBUTES.split()) <= set(vars(results.model))
    assert set(RESULTS_ATTRIBUTES.split()) <= set(vars(results._results))
    assert isinstance(results.model.data._cache, dict)


def test_attributes_of_a_glms_influence():
    influence = sm.GLM([1.0, 3, 2], np.ones(3)).fit().get_influence()
    assert "_hat_matrix_diag" in vars(influence)
    assert "_res_looo" in vars(type(influence))


@pytest.mark.parametrize("spline", ["bs", "cr", "cc"])
def test_the_state_of_a_patsy_factor(spline):
    design = patsy.dmatrix(f"{spline}(x, df=4)", {"x": np.arange(9.0)}).design_info
    (factor,) = design.factor_infos.values()
    assert {"eval_code", "eval_env", "transforms"} <= set(factor.state)
    assert factor.state["eval_code"].startswith(f"_patsy_stobj0__{spline}__.transform(")
    (transform,) = factor.state["transforms"].values()
    assert transform._all_knots[-1] == 8


def test_the_keywords_and_metadata_of_formulaic():
    import formulaic
    from formulaic.materializers import FactorValues
    from formulaic.parser import DefaultFormulaParser
    from formulaic.utils.stateful_transforms import stateful_transform

    formula = formulaic.Formula("a:b + a - 1", _parser=DefaultFormulaParser(), _ordering="none")
    assert str(formula) == "a:b + a"
    values = FactorValues([1], kind="numerical")
    assert values.__wrapped__ == [1]
    assert values.__formulaic_metadata__.kind.value == "numerical"

    @stateful_transform
    def given(x, _state=None, _spec=None, _context=None):
        assert isinstance(_state, dict)
        assert isinstance(_spec, formulaic.ModelSpec)
        return _context["x"]

    table = pd.DataFrame({"x": [1.0, 2]})
    matrix = formulaic.model_matrix("given(x) - 1", table, context={"given": given})
    assert matrix.to_numpy().ravel().tolist() == [1, 2]
