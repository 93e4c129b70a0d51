"""All that the package knows of patsy's and formulaic's internals."""

from __future__ import annotations

import ast
import copy
from typing import Any

import numpy as np
import pandas as pd

from .._utils.typing import Array
from .factors import Factor, Product, Stateful, Term, as_matrix


def read_terms(spec: Any, frame: pd.DataFrame, rows: Any) -> list[Term]:
    """Describe a patsy ``DesignInfo`` or a formulaic ``ModelSpec``."""
    if hasattr(spec, "factor_infos"):
        return _patsy_terms(spec, frame, rows)
    return _formulaic_terms(spec, frame, rows)


class ColumnFactor(Factor):
    """A column of a design that was given as an array or a table."""

    def __init__(self, name: str, exog: Array | None, column: int) -> None:
        self._column = np.array([0.0, 1.0]) if exog is None else exog[:, column]
        super().__init__(name, ast.Name(name), None, len(self._column), None)

    def _evaluate(self, node: ast.expr) -> Any:
        return self._column


class _EngineFactor(Factor):
    def _arguments(self, call: ast.Call) -> tuple[list[Any], dict[Any, Any]]:
        """Return the values of a call's arguments after the first."""
        return (
            [self.evaluate(argument) for argument in call.args[1:]],
            {keyword.arg: self.evaluate(keyword.value) for keyword in call.keywords},
        )


class _PatsyFactor(_EngineFactor):
    def __init__(self, info: Any, frame: pd.DataFrame, rows: Any) -> None:
        # In this code, patsy has replaced ``bs(...)`` by ``<its object>.transform(...)``.
        tree = ast.parse(info.state["eval_code"].strip(), mode="eval").body
        super().__init__(info.factor.name(), tree, info.categories, len(frame), rows)
        self._state, self._frame = info.state, frame

    def _evaluate(self, node: ast.expr) -> Any:
        from patsy.eval import VarLookupDict

        inner = VarLookupDict([self._frame, self._state["transforms"]])
        return self._state["eval_env"].eval(ast.unparse(node), inner_namespace=inner)

    def _transform(self, call: ast.Call) -> Any:
        match call.func:
            case ast.Attribute(value=ast.Name(id=name)):
                return self._state["transforms"].get(name)
        return None

    def stateful(self, call: ast.Call) -> Stateful | None:
        from patsy import mgcv_cubic_splines, splines, state

        transform = self._transform(call)
        kinds = {
            splines.BS: "bs",
            mgcv_cubic_splines.CR: "cr",
            mgcv_cubic_splines.CC: "other",
            mgcv_cubic_splines.TE: "tensor",
            state.Center: "rescale",
            state.Standardize: "rescale",
        }
        kind = kinds.get(type(transform))
        return Stateful(kind, getattr(transform, "_all_knots", ())) if kind else None

    def apply(self, call: ast.Call, points: Array) -> Array:
        args, keywords = self._arguments(call)
        return as_matrix(self._transform(call).transform(points, *args, **keywords))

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


class _FormulaicFactor(_EngineFactor):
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

    def _evaluate(self, node: ast.expr) -> Any:
        from formulaic.utils.stateful_transforms import stateful_eval

        state = dict(self._spec.transform_state)
        return stateful_eval(ast.unparse(node), self._context, None, state, self._spec)

    def variable(self, node: ast.expr) -> str | None:
        name = super().variable(node)
        return None if name is None else self._aliases.get(name, name)

    def _state(self, call: ast.Call) -> dict[str, Any]:
        from formulaic.utils.code import format_expr

        key, states = format_expr(call), self._spec.transform_state
        return copy.deepcopy(states.get(key, states.get(key.replace('"', '\\\\"'), {})))

    def stateful(self, call: ast.Call) -> Stateful | None:
        from formulaic.transforms import TRANSFORMS

        kinds = {"bs": "bs", "cr": "cr", "cs": "cr", "cc": "other", "poly": "poly"}
        kinds |= dict.fromkeys(["center", "scale", "standardize"], "rescale")
        name = call.func.id if isinstance(call.func, ast.Name) else ""
        if name not in kinds or self._context.get(name) is not TRANSFORMS.get(name):
            return None
        return Stateful(kinds[name], self._state(call).get("knots", ()))

    def apply(self, call: ast.Call, points: Array) -> Array:
        args, keywords = self._arguments(call)
        function = self.evaluate(call.func)
        return as_matrix(function(points, *args, **keywords, _state=self._state(call)))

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
