"""All that the package knows of patsy's and formulaic's internals."""

from __future__ import annotations

import ast
import inspect
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._bases.functions import DOTTED_CALLS, PatsyTransform
from .._utils.typing import Array
from .factors import Factor, Product, Term, Transform


def read_terms(spec: Any, frame: pd.DataFrame, rows: Any) -> list[Term]:
    """Describe a patsy ``DesignInfo`` or a formulaic ``ModelSpec``."""
    if hasattr(spec, "factor_infos"):
        return _patsy_terms(spec, frame, rows)
    return _formulaic_terms(spec, frame, rows)


class _PatsyFactor(Factor):
    def __init__(self, info: Any, frame: pd.DataFrame, rows: Any) -> None:
        # In this code, patsy has replaced ``bs(...)`` by ``<its object>.transform(...)``.
        tree = ast.parse(info.state["eval_code"].strip(), mode="eval").body
        super().__init__(info.factor.name(), tree, info.categories, len(frame), rows)
        self._state, self._frame = info.state, frame
        self.width = info.num_columns

    def _evaluate(self, code: str, names: dict[str, Any]) -> Any:
        from patsy.eval import VarLookupDict

        inner = VarLookupDict([names, self._frame, self._state["transforms"]])
        return self._state["eval_env"].eval(code, inner_namespace=inner)

    def transform(self, call: ast.Call) -> Transform | None:
        fitted = self._state["transforms"].get(ast.unparse(call.func).removesuffix(".transform"))
        fitted = fitted or self._state.get(DOTTED_CALLS, {}).get(call.end_col_offset)
        if fitted is None:
            return None
        if isinstance(fitted, PatsyTransform):
            return Transform(fitted.transform, basis=fitted.basis)
        name = type(fitted).__name__.lower() if type(fitted).__module__.startswith("patsy.") else ""
        return Transform(fitted.transform, name, getattr(fitted, "_all_knots", ()))

    def contrasts(self, coding: Any) -> Array:
        return np.asarray(coding.matrix, dtype=float)


def _patsy_terms(spec: Any, frame: pd.DataFrame, rows: Any) -> list[Term]:
    factors = {key: _PatsyFactor(info, frame, rows) for key, info in spec.factor_infos.items()}
    terms = []
    for term, span in spec.term_slices.items():
        products = []
        for part in spec.term_codings[term]:
            codings = [part.contrast_matrices.get(key) for key in part.factors]
            products.append(Product([factors[key] for key in part.factors], codings))
        columns = range(span.start, span.stop)
        terms.append(Term(term.name(), columns, [factors[key] for key in term.factors], products))
    return terms


class _FormulaicFactor(Factor):
    def __init__(self, factor: Any, spec: Any, context: Any, length: int, rows: Any) -> None:
        from formulaic.utils.code import sanitize_variable_names
        from formulaic.utils.layered_mapping import LayeredMapping

        self._spec, self._context = spec, LayeredMapping(context)
        self._aliases: dict[str, str] = {}
        code = f"`{factor.expr}`" if factor.eval_method.value == "lookup" else factor.expr
        tree = ast.parse(sanitize_variable_names(code, self._context, self._aliases), mode="eval")
        self._contrasts = spec.factor_contrasts.get(factor)
        levels = None if self._contrasts is None else tuple(self._contrasts.levels)
        super().__init__(factor.expr, tree.body, levels, length, rows)

    def _evaluate(self, code: str, names: dict[str, Any]) -> Any:
        from formulaic.utils.stateful_transforms import stateful_eval

        return stateful_eval(code, self._context.with_layers(names), None, {}, self._spec)

    def variable(self, node: ast.expr) -> str | None:
        name = super().variable(node)
        return None if name is None else self._aliases.get(name, name)

    def transform(self, call: ast.Call) -> Transform | None:
        from formulaic.transforms import TRANSFORMS
        from formulaic.utils.code import format_expr

        key, states = format_expr(call), self._spec.transform_state
        state = states.get(key, states.get(key.replace('"', '\\\\"')))
        if not state:
            return None
        function, name = self.evaluate(call.func), ast.unparse(call.func)
        is_engines = inspect.unwrap(function) is inspect.unwrap(TRANSFORMS.get(name, print))
        bound = partial(function, _state=dict(state), _spec=self._spec, _context=self._context)
        return Transform(bound, name * is_engines, state.get("knots", ()), state.get("basis"))

    def contrasts(self, coding: Any) -> Array:
        return np.asarray(self._contrasts.get_coding_matrix(reduced_rank=coding), dtype=float)

    def kept_columns(self, coding: Any) -> Any:
        if not coding:
            return slice(None)
        value = self.evaluate(self.tree)
        return [key != value.__formulaic_metadata__.drop_field for key in value]


def _formulaic_terms(spec: Any, frame: pd.DataFrame, rows: Any) -> list[Term]:
    context = spec.get_materializer(frame).layered_context
    factors = {
        factor.expr: _FormulaicFactor(factor, spec, context, len(frame), rows)
        for factor in spec.factors
        if factor.eval_method.value != "literal"
    }
    terms = []
    for term, parts, columns in spec.structure:
        products = [
            Product(
                [factors[scoped.factor.expr] for scoped in part.factors],
                [scoped.reduced for scoped in part.factors],
                part.scale,
            )
            for part in parts
        ]
        members = [factors[factor.expr] for factor in term.factors if factor.expr in factors]
        name = str(term) if members else "Intercept"
        if columns:
            terms.append(Term(name, spec.term_indices[term], members, products))
    return terms
