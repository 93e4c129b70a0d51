"""All that the package knows of patsy's and formulaic's internals."""

from __future__ import annotations

import ast
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from .._bases.functions import DOTTED_CALLS, PatsyTransform
from .._data.table import FormulaTable
from .._design.products import Operand
from .._utils.errors import ConstraintError
from .._utils.typing import Array
from .factors import Factor, Transform
from .layout import Product, Term


@dataclass(frozen=True, eq=False)
class FittedFormula:
    """A patsy ``DesignInfo`` or formulaic ``ModelSpec``, and the table that it was evaluated on.

    The model uses these `rows` of the `frame`, or all if None. `operand` returns the values that
    were found for a factor's code, or None if they were not kept and must be evaluated.
    """

    spec: Any
    frame: pd.DataFrame | None
    rows: Array | None
    operand: Callable[[str], Operand | None] = lambda code: None

    @classmethod
    def from_table(cls, table: FormulaTable, used: Array | None) -> FittedFormula:
        """Take over what the reader found; `used` marks some of the complete rows."""
        rows = table.complete
        if used is not None and not used.all():
            rows = np.flatnonzero(used) if rows is None else rows[used]
        return cls(table.formula.spec, table.frame, rows, table.operand)

    @cached_property
    def terms(self) -> list[Term]:
        """The terms, with the positions of their columns among the formula's own."""
        if self.frame is None:
            raise ConstraintError(
                "A term's shape or effect needs the model's data, which were removed or cannot "
                "be matched to its rows. Use coefficient names."
            )
        if hasattr(self.spec, "factor_infos"):
            return _patsy_terms(self, self.frame)
        return _formulaic_terms(self, self.frame)

    def terms_among(self, names: Sequence[str]) -> list[Term]:
        """Return the terms with the positions of their columns among a model's coefficients."""
        own = list(self.spec.column_names)
        if own == list(names[: len(own)]):
            return self.terms
        position = {name: j for j, name in enumerate(names)}
        if len(own) == len(names) and not position.keys() >= set(own):
            return self.terms  # the coefficients were renamed
        terms = []
        for term in self.terms:
            columns = [position[own[j]] for j in term.columns if own[j] in position]
            if len(columns) == len(term.columns):
                terms.append(replace(term, columns=columns))
            elif term.factors:  # a model may leave out the intercept
                raise ConstraintError(
                    "The model lacks some of its formula's columns (drop_cols?), so its terms "
                    "cannot be addressed. Use coefficient names, or leave the terms out of the "
                    "formula."
                )
        return terms


class _PatsyFactor(Factor):
    def __init__(self, info: Any, formula: FittedFormula, frame: pd.DataFrame) -> None:
        # In this code, patsy has replaced ``bs(...)`` by ``<its object>.transform(...)``.
        tree = ast.parse(info.state["eval_code"].strip(), mode="eval").body
        code = info.factor.name()
        super().__init__(code, tree, info.categories, len(frame), formula.rows, formula.operand)
        self._state = info.state
        self._frame = frame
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


def _patsy_terms(formula: FittedFormula, frame: pd.DataFrame) -> list[Term]:
    spec = formula.spec
    factors = {key: _PatsyFactor(info, formula, frame) for key, info in spec.factor_infos.items()}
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
    def __init__(self, factor: Any, formula: FittedFormula, context: Any, length: int) -> None:
        from formulaic.utils.layered_mapping import LayeredMapping

        from .._formula.formulaic_factors import python_names

        self._spec = formula.spec
        self._context = LayeredMapping(context)
        code = f"`{factor.expr}`" if factor.eval_method.value == "lookup" else factor.expr
        code, self._aliases = python_names(code, self._context)
        tree = ast.parse(code, mode="eval")
        self._contrasts = formula.spec.factor_contrasts.get(factor)
        levels = None if self._contrasts is None else tuple(self._contrasts.levels)
        super().__init__(factor.expr, tree.body, levels, length, formula.rows, formula.operand)

    def _evaluate(self, code: str, names: dict[str, Any]) -> Any:
        from formulaic.utils.stateful_transforms import stateful_eval

        return stateful_eval(code, self._context.with_layers(names), None, {}, self._spec)

    def variable(self, node: ast.AST) -> str | None:
        name = super().variable(node)
        return None if name is None else self._aliases.get(name, name)

    def transform(self, call: ast.Call) -> Transform | None:
        from formulaic.transforms import TRANSFORMS
        from formulaic.utils.code import format_expr

        key = format_expr(call)
        states = self._spec.transform_state
        state = states.get(key, states.get(key.replace('"', '\\\\"')))
        if not state:
            return None
        function = self.evaluate(call.func)
        name = ast.unparse(call.func)
        if name not in TRANSFORMS or inspect.unwrap(function) is not inspect.unwrap(
            TRANSFORMS[name]
        ):
            name = ""  # it is not the engine's own
        bound = partial(function, _state=dict(state), _spec=self._spec, _context=self._context)
        return Transform(bound, name, state.get("knots", ()), state.get("basis"))

    def contrasts(self, coding: Any) -> Array:
        return np.asarray(self._contrasts.get_coding_matrix(reduced_rank=coding), dtype=float)

    def kept_columns(self, coding: Any) -> Array:
        if not coding:
            return super().kept_columns(coding)
        value = self.evaluate(self.tree)
        return np.flatnonzero([key != value.__formulaic_metadata__.drop_field for key in value])


def _formulaic_terms(formula: FittedFormula, frame: pd.DataFrame) -> list[Term]:
    spec = formula.spec
    context = spec.get_materializer(frame).layered_context
    factors = {
        factor.expr: _FormulaicFactor(factor, formula, context, len(frame))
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
