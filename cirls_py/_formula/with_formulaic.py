"""Evaluate formulas with formulaic. Imported only when statsmodels is set to use it."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import formulaic
import numpy as np
import pandas as pd
import statsmodels.formula
from formulaic.materializers import FactorValues, PandasMaterializer
from formulaic.parser import DefaultFormulaParser
from formulaic.transforms import TRANSFORMS
from formulaic.utils.null_handling import find_nulls

from .._bases import formula_functions
from .._data.checks import present_rows
from .._data.convert import PANDAS
from .._data.rows import permutation
from .._design.matrix import scatter
from .._design.products import Interaction, Operand
from .._utils.typing import Array
from . import operands
from .operands import Side

BOOL_IS_NUMBER = True


def expressions(formula: str) -> tuple[list[str], list[str]]:
    """Return the Python expressions on each side of a formula."""
    parsed = _parsed(formula)
    if not hasattr(parsed, "lhs"):
        return [], []
    left, right = (
        [_python(factor) for term in terms for factor in term.factors]
        for terms in (parsed.lhs, parsed.rhs)
    )
    return left, right


def _parsed(formula: str, ordering: Any = "degree") -> Any:
    parser = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.TWOSIDED)
    if quoted := re.search(r"""\b(?:bs|ns|cr|cc|crossbasis)\(\s*Q\(["']([^"']*)""", formula):
        raise ValueError(f"Inside a spline, formulaic needs `{quoted[1]}` in backticks, not Q().")
    try:
        return formulaic.Formula(formula, _parser=parser, _ordering=ordering)
    except SyntaxError as error:
        raise ValueError(
            f"formulaic cannot read {formula!r} ({error.msg}). Put a chain of methods inside I(), "
            "as in I(x.rolling(4).mean())."
        ) from None


def _python(factor: Any) -> str:
    if factor.eval_method.value == "lookup":
        return factor.expr if factor.expr.isidentifier() else f"Q({factor.expr!r})"
    return re.sub("`([^`]*)`", lambda match: f"Q({match[1]!r})", factor.expr)


def environment(variables: Mapping[str, Any]) -> dict[str, Any]:
    """Return the namespace in which a design is evaluated."""
    # Here patsy's bs() would choose new knots for each new table, so it gives way.
    own = {
        name: value
        for name, value in variables.items()
        if not (name in TRANSFORMS and str(getattr(value, "__module__", "")).startswith("patsy."))
    }
    return formula_functions("formulaic") | {"C": _categorical} | own


def _categorical(data: Any, contrasts: Any = None, **keywords: Any) -> Any:
    """Be formulaic's C, which takes a bare Sum or Poly, and take a bare Treatment too."""
    coding = contrasts() if contrasts is TRANSFORMS["Treatment"] else contrasts
    return TRANSFORMS["C"](data, coding, **keywords)


@dataclasses.dataclass(frozen=True)
class BoundSpec(formulaic.ModelSpec):
    """A design that remembers the caller's variables, as patsy's does."""

    context: Any = None

    def get_materializer(self, data: Any, context: Any = None) -> Any:
        return super().get_materializer(data, {**(context or {}), **(self.context or {})})

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"context": None}  # `bind` puts it back


def bind(spec: Any, variables: Mapping[str, Any]) -> Any:
    """Return a design that can be evaluated alone."""
    fields: dict[str, Any] = spec.__getstate__() | {"context": environment(variables)}
    return BoundSpec(**fields)


def fit(
    formula: str, table: pd.DataFrame, variables: dict[str, Any], usable: Array, add_intercept: bool
) -> tuple[Side, Side]:
    """Return the fitted left and right sides."""
    ordering = statsmodels.formula.options.ordering
    parsed = _parsed(formula, "none" if ordering == "legacy" else ordering)
    terms = list(parsed.rhs)
    if add_intercept and all(term.degree for term in terms):
        terms = [*formulaic.Formula("1"), *terms]
    blank = formulaic.ModelSpec(formula=[], output="pandas")
    found = _Evaluation(table, environment(variables), blank, [*parsed.lhs, *terms], None)
    complete = usable & found.present
    if ordering == "legacy":
        terms = _in_patsys_order(terms, found.factors)
    left = found.fitted(parsed.lhs, complete)
    right = bind(found.fitted(terms, complete), variables)
    return found.side(left, complete), found.side(right, complete)


def apply(spec: Any, table: pd.DataFrame, others: dict[str, Any], pooled: Collection[str]) -> Side:
    """Return a fitted side at new data."""
    found = _Evaluation(table, spec.context | others, spec, spec.formula, factors(spec))
    return found.side(spec, found.present, pooled)


def factors(spec: Any) -> dict[str, Any]:
    """Return the levels of each categorical factor, by its code."""
    return {factor.expr: state.levels for factor, state in spec.factor_contrasts.items()}


def without(spec: Any, columns: set[str]) -> Any:
    """Return the design less the terms whose columns are all among these."""
    kept = [part.term for part in spec.structure if not set(part.columns) <= columns]
    return spec.subset(kept, ordering="none")


def _in_patsys_order(terms: Any, categorical: Collection[str]) -> list[Any]:
    """Group the terms by their numeric factors, as statsmodels does by default."""
    groups: dict[frozenset[str], list[Any]] = {frozenset(): []}
    for term in terms:
        numeric = (f.expr for f in term.factors if term.degree and f.expr not in categorical)
        groups.setdefault(frozenset(numeric), []).append(term)
    return [term for group in groups.values() for term in sorted(group, key=lambda t: t.degree)]


class _Materializer(PandasMaterializer):
    """Reads pandas 3's text as levels, as formulaic itself does only from version 1.2.2."""

    @PandasMaterializer.override
    def _is_categorical(self, values: Any) -> bool:
        is_text = isinstance(getattr(values, "dtype", None), pd.StringDtype)
        return is_text or bool(super()._is_categorical(values))


class _Evaluation:
    """A formula's factors on a table, each evaluated once and none expanded to dummy columns.

    `spec` holds the states of the transforms, and `categorical` names the factors that have
    levels, if that is known from a fit. Levels are matched here because formulaic only warns of
    an unseen one, which it then counts as the first.
    """

    def __init__(
        self, table: pd.DataFrame, context: dict[str, Any], spec: Any, terms: Any, categorical: Any
    ) -> None:
        context = {name: _aligned(x, table.index) for name, x in context.items()}
        self._table, self._context, self._spec = table, _SKIPPING_MISSING | context, spec
        self._materializer = _Materializer(table, self._context)
        self._values: dict[str, Any] = {}
        self._tabulated: dict[str, Array] = {}
        self._numbers: dict[tuple[str, bool], Operand] = {}
        self.factors: dict[str, operands.FactorCodes] = {}
        self.present = np.ones(len(table), dtype=bool)
        for factor in dict.fromkeys(factor for term in terms for factor in term.factors):
            value = self._values[factor.expr] = self._evaluated(factor)
            data, about = value.values.__wrapped__, value.metadata
            if about.kind.value == "constant" or data is None:
                continue
            if categorical is None:
                has_levels = about.kind.value == "categorical" or _holds_dates(data)
            else:
                has_levels = factor.expr in categorical
            if has_levels and _encodes_by_contrasts(about):
                operands.require_length(factor.expr, data, len(table))
                self.factors[factor.expr] = operands.FactorCodes(factor.expr, data)
                self.present &= self.factors[factor.expr].codes >= 0
            else:
                self.present &= self._numeric(factor.expr, False).present()
                if has_levels:
                    self.present[list(find_nulls(value.values))] = False

    def _evaluated(self, factor: Any) -> Any:
        materializer, name = self._materializer, operands.outermost_function(_python(factor))
        function: Any = self._context.get(name or "")
        if getattr(function, "row_by_row", False):

            @functools.wraps(function)
            def on_distinct_values(x: Any, *args: Any, **kwargs: Any) -> Any:
                if (found := operands.distinct(x)) is not None:
                    self._tabulated[factor.expr], kwargs["_at"] = found
                return function(x, *args, **kwargs)

            context = self._context | {name: on_distinct_values}
            materializer = _Materializer(self._table, context)
        spec = formulaic.ModelSpec(
            [], na_action="ignore", transform_state=self._spec.transform_state
        )
        return materializer._evaluate_factor(factor, spec, set())

    def _numeric(self, code: str, reduced: bool) -> Operand:
        if (code, reduced) not in self._numbers:
            value = self._values[code]
            columns = self._materializer._encode_evaled_factor(value, self._spec, [], reduced)
            parts = [operands.numbers(code, getattr(x, "__wrapped__", x)) for x in columns.values()]
            table = np.hstack([part.table for part in parts] or [np.empty((len(self._table), 0))])
            if code in self._tabulated:
                found = operands.tabulated(table, self._tabulated[code])
            else:
                found = Operand(table.repeat(len(self._table), 0) if _is_scalar(value) else table)
            rows = found.table if found.codes is None else found.codes
            operands.require_length(code, rows, len(self._table))
            self._numbers[code, reduced] = found
        return self._numbers[code, reduced]

    def fitted(self, terms: Any, complete: Array) -> Any:
        """Have formulaic choose the terms' codings and names, from the factors' levels alone."""
        namer = _Namer(self._table[:0], self._context)
        namer.factor_cache.update(self._values)
        for code, factor in self.factors.items():
            levels = (
                factor.found
                if factor.declared
                else pd.Categorical(factor.seen(complete)).categories
            )
            about = self._values[code].metadata
            spans = about.spans_intercept or about.encoder is None
            empty = FactorValues(
                pd.Series(pd.Categorical([], levels)),
                metadata=about,
                kind="categorical",
                spans_intercept=spans,
            )
            namer.factor_cache[code] = self._values[code].replace(values=empty)
        spec = formulaic.ModelSpec(
            formulaic.Formula(list(terms), _ordering="none"),
            output="pandas",
            transform_state=self._spec.transform_state,
        )
        return namer.get_model_matrix(spec).model_spec

    def side(self, spec: Any, complete: Array, pooled: Collection[str] = ()) -> Side:
        """Return the columns of a fitted side."""
        contrasts = {factor.expr: state for factor, state in spec.factor_contrasts.items()}
        found: dict[str, Operand] = {}
        for code in dict.fromkeys(factor.expr for term in spec.formula for factor in term.factors):
            if code in self.factors:
                levels = contrasts[code].levels
                positions = self.factors[code].positions(levels, complete, code in pooled)
                found[code] = Operand(np.empty((0, 0)), positions)
            elif (code, False) in self._numbers:
                found[code] = self._numbers[code, False]

        @functools.cache
        def operand(code: str, reduced: bool) -> Operand:
            if code not in self.factors:
                return self._numeric(code, reduced)
            count = len(contrasts[code].levels)
            positions: Any = found[code].codes
            if count == 0 or (reduced and count == 1):
                return Operand(np.empty((count + 1, 0)), positions)
            return operands.coded(contrasts[code].get_coding_matrix(reduced), positions)

        interactions = [
            Interaction(
                [operand(scoped.factor.expr, scoped.reduced) for scoped in part.factors],
                part.scale,
                [scoped.factor.expr for scoped in part.factors],
            )
            for term in spec.structure
            for part in term.scoped_terms
        ]
        ordered = frozenset(code for code, factor in self.factors.items() if factor.ordered)
        return Side(spec, interactions, found, complete, ordered)


class _Namer(_Materializer):
    """Finds the names of a design's columns, and builds none."""

    @PandasMaterializer.override
    def _get_columns_for_term(self, factors: Any, spec: Any, scale: float = 1) -> dict[str, Any]:
        return dict.fromkeys(":".join(names[::-1]) for names in itertools.product(*factors[::-1]))

    @PandasMaterializer.override
    def _combine_columns(self, cols: Any, spec: Any, drop_rows: Any) -> Any:
        return np.empty((0, 0))


def _holds_dates(values: Any) -> bool:
    return getattr(getattr(values, "dtype", None), "kind", None) == "M"


def _is_scalar(value: Any) -> bool:
    return np.isscalar(value.values.__wrapped__)


def _encodes_by_contrasts(about: Any) -> bool:
    """Tell whether a categorical factor is a plain one or from ``C``, unlike ``hashed(g)``."""
    return not about.encoded and (about.encoder is None or about.encoder.__qualname__[:2] == "C.")


def _aligned(value: Any, index: pd.Index) -> Any:
    """Give a caller's pandas variable the table's index, by label or else by default position."""
    if isinstance(value, PANDAS) and not value.index.equals(index):
        if (order := permutation(value.index, index)) is not None:
            return value.take(order)
        if value.index.equals(pd.RangeIndex(len(index))):
            return value.set_axis(index)
    return value


def _skipping_missing(transform: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a fitted transform so that it takes dates, and a missing value spoils no other row."""

    @functools.wraps(transform)
    def wrapper(x: Any, *args: Any, **kwargs: Any) -> Any:
        x = operands.in_days(x)
        if np.ndim(x) != 1 or (complete := present_rows([x])).all():
            return transform(x, *args, **kwargs)
        count = complete.sum()
        result = transform(np.asarray(x)[complete] if count else np.asarray(x), *args, **kwargs)
        values = getattr(result, "__wrapped__", result)
        if isinstance(values, dict):
            values = {key: scatter(column[:count], complete) for key, column in values.items()}
        else:
            values = scatter(values[:count], complete)
        metadata = getattr(result, "__formulaic_metadata__", None)
        return values if metadata is None else FactorValues(values, metadata=metadata)

    return wrapper


_SKIPPING_MISSING = {
    name: _skipping_missing(TRANSFORMS[name])
    for name in ("cr", "cs", "cc", "poly", "center", "scale", "standardize")
    if name in TRANSFORMS
}
