"""Evaluate formulas with formulaic. Imported only when statsmodels is set to use it."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any

import formulaic
import numpy as np
import pandas as pd
import statsmodels.formula
from formulaic import ModelSpec
from formulaic.materializers import FactorValues, PandasMaterializer
from formulaic.materializers.types import EvaluatedFactor
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from formulaic.utils.null_handling import find_nulls

from .._bases import formula_functions
from .._data.convert import PANDAS
from .._data.rows import permutation
from .._design.products import Interaction, Operand
from .._utils.typing import Array
from . import operands
from .formulaic_factors import MEMORY, SKIPPING_MISSING, Materializer, python_code
from .memory import ColumnMemory
from .operands import Side
from .scope import Scope
from .size import Width, require_few_columns, require_few_levels
from .syntax import outermost_function

BOOL_IS_NUMBER = True


def expressions(formula: str) -> tuple[list[str], list[str]]:
    """Return the Python expressions on each side of a formula."""
    parsed = _parsed(formula)
    if not hasattr(parsed, "lhs"):
        return [], []
    left = [python_code(factor) for term in parsed.lhs for factor in term.factors]
    right = [python_code(factor) for term in parsed.rhs for factor in term.factors]
    return left, right


def _parsed(formula: str, ordering: str = "degree") -> Any:
    parser = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.TWOSIDED)
    quoted = re.search(r"""\b(?:bs|ns|cr|cc|crossbasis)\(\s*Q\(["']([^"']*)""", formula)
    if quoted:
        raise ValueError(f"Inside a spline, formulaic needs `{quoted[1]}` in backticks, not Q().")
    try:
        return formulaic.Formula(formula, _parser=parser, _ordering=ordering)
    except SyntaxError as error:
        raise ValueError(
            f"formulaic cannot read {formula!r} ({error.msg}). Put a chain of methods inside I(), "
            "as in I(x.rolling(4).mean())."
        ) from None


def environment(variables: Mapping[str, Any]) -> dict[str, Any]:
    """Return the namespace in which a design is evaluated."""
    # Here patsy's bs() would choose new knots for each new table, so it gives way.
    own = {
        name: value
        for name, value in variables.items()
        if not (name in TRANSFORMS and str(getattr(value, "__module__", "")).startswith("patsy."))
    }
    return formula_functions("formulaic") | {"C": _categorical} | own


def scope(variables: Mapping[str, Any]) -> Scope:
    """Return the same namespace with formulaic's own names, for parts of the code."""
    return Scope(TRANSFORMS | environment(variables), _is_stateful)


def _is_stateful(function: object, dotted: bool) -> bool:
    return bool(getattr(function, "__is_stateful_transform__", False))


def _categorical(data: Any, contrasts: Any = None, **keywords: Any) -> Any:
    """Be formulaic's C, which takes a bare Sum or Poly, and take a bare Treatment too."""
    coding = contrasts() if contrasts is TRANSFORMS["Treatment"] else contrasts
    return TRANSFORMS["C"](data, coding, **keywords)


@dataclasses.dataclass(frozen=True)
class BoundSpec(ModelSpec):
    """A design that remembers the caller's variables, as patsy's does."""

    context: Any = None

    def get_materializer(self, data: Any, context: Any = None) -> Any:
        names = {**(context or {}), **(self.context or {})}
        if MEMORY not in names or not isinstance(data, pd.DataFrame):
            return super().get_materializer(data, names)
        names[MEMORY].warn_if_recomputed(data)
        dates = names[MEMORY].dates(data)
        return Materializer(data.assign(**dates) if dates else data, SKIPPING_MISSING | names)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"context": None}  # `bind` puts it back


def bind(spec: ModelSpec, variables: Mapping[str, Any], memory: ColumnMemory) -> BoundSpec:
    """Return a design that can be evaluated alone."""
    context = environment(variables) | {MEMORY: memory}
    fields: dict[str, Any] = spec.__getstate__() | {"context": context}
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
    blank = ModelSpec(formula=[], output="pandas")
    found = _Evaluation(table, environment(variables), blank, [*parsed.lhs, *terms], None)
    complete = usable & found.present
    found.require_few_columns(terms, complete)
    if ordering == "legacy":
        terms = _in_patsys_order(terms, found.factors)
    left = found.fitted(parsed.lhs, complete)
    right = found.fitted(terms, complete)
    return found.side(left, complete), found.side(right, complete)


def apply(
    spec: BoundSpec, table: pd.DataFrame, others: dict[str, Any], pooled: Collection[str]
) -> Side:
    """Return a fitted side at new data."""
    found = _Evaluation(table, spec.context | others, spec, spec.formula, factors(spec))
    side = found.side(spec, found.present, pooled)
    interactions = iter(side.interactions)
    for part in spec.structure:
        own = itertools.islice(interactions, len(part.scoped_terms))
        width = sum(interaction.width for interaction in own)
        operands.require_width(str(part.term), width, len(part.columns))
    return side


def factors(spec: ModelSpec) -> dict[str, Sequence[Hashable]]:
    """Return the levels of each categorical factor, by its code."""
    return {factor.expr: state.levels for factor, state in spec.factor_contrasts.items()}


def without(spec: ModelSpec, columns: set[str]) -> ModelSpec:
    """Return the design less the terms whose columns are all among these."""
    kept = [part.term for part in spec.structure if not set(part.columns) <= columns]
    return spec.subset(kept, ordering="none")


def _in_patsys_order(terms: Iterable[Term], categorical: Collection[str]) -> list[Term]:
    """Group the terms by their numeric factors, as statsmodels does by default."""
    groups: dict[frozenset[str], list[Term]] = {frozenset(): []}
    for term in terms:
        numeric = (f.expr for f in term.factors if term.degree and f.expr not in categorical)
        groups.setdefault(frozenset(numeric), []).append(term)
    return [term for group in groups.values() for term in sorted(group, key=lambda t: t.degree)]


class _Evaluation:
    """A formula's factors on a table, each evaluated once and none expanded to dummy columns.

    `spec` holds the states of the transforms, and `categorical` names the factors that have
    levels, if that is known from a fit. Levels are matched here because formulaic only warns of
    an unseen one, which it then counts as the first.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        context: dict[str, Any],
        spec: ModelSpec,
        terms: Iterable[Term],
        categorical: Collection[str] | None,
    ) -> None:
        aligned = {name: _aligned(value, table.index) for name, value in context.items()}
        self._table = table
        self._context = SKIPPING_MISSING | aligned
        self._spec = spec
        self._categorical = categorical
        self._materializer = Materializer(table, self._context)
        self._values: dict[str, EvaluatedFactor] = {}
        # For a basis that was evaluated at distinct values, the position of each row's.
        self._tabulated: dict[str, Array] = {}
        # The numeric factors, by their code and whether their rank is reduced.
        self._numbers: dict[tuple[str, bool], Operand] = {}
        self.factors: dict[str, operands.FactorCodes] = {}
        self.present = np.ones(len(table), dtype=bool)
        for factor in dict.fromkeys(factor for term in terms for factor in term.factors):
            self._add(factor)

    def _add(self, factor: Factor) -> None:
        code = factor.expr
        value = self._evaluated(factor)
        self._values[code] = value
        data = value.values.__wrapped__
        kind = value.metadata.kind.value
        if kind == "constant" or data is None:
            return
        if self._categorical is None:
            has_levels = kind == "categorical" or operands.dtype_kind(data) == "M"
        else:
            has_levels = code in self._categorical
        if has_levels and _encodes_by_contrasts(value):
            operands.require_length(code, data, len(self._table))
            self.factors[code] = operands.FactorCodes(code, data)
            self.present &= self.factors[code].codes >= 0
            return
        self.present &= self._numeric(code, reduced=False).present()
        if has_levels:
            self.present[list(find_nulls(value.values))] = False

    def _evaluated(self, factor: Factor) -> EvaluatedFactor:
        materializer = self._materializer
        name = outermost_function(python_code(factor)) or ""
        function: Any = self._context.get(name)
        if getattr(function, "row_by_row", False):

            @functools.wraps(function)
            def on_distinct_values(x: Any, *args: Any, **kwargs: Any) -> Any:
                found = operands.distinct(x)
                if found is not None:
                    self._tabulated[factor.expr] = found.codes
                    kwargs["_at"] = found.values
                return function(x, *args, **kwargs)

            materializer = Materializer(self._table, self._context | {name: on_distinct_values})
        spec = ModelSpec([], na_action="ignore", transform_state=self._spec.transform_state)
        return materializer._evaluate_factor(factor, spec, set())

    def _numeric(self, code: str, reduced: bool) -> Operand:
        if (code, reduced) in self._numbers:
            return self._numbers[code, reduced]
        count = len(self._table)
        value = self._values[code]
        columns = self._materializer._encode_evaled_factor(value, self._spec, [], reduced)
        parts = [operands.numbers(code, getattr(x, "__wrapped__", x)) for x in columns.values()]
        table = np.hstack([part.table for part in parts] or [np.empty((count, 0))])
        if code in self._tabulated:
            found = operands.tabulated(table, self._tabulated[code])
        elif np.isscalar(value.values.__wrapped__):
            found = Operand(table.repeat(count, axis=0))
        else:
            found = Operand(table)
        operands.require_length(code, found.table if found.codes is None else found.codes, count)
        self._numbers[code, reduced] = found
        return found

    def require_few_columns(self, terms: Iterable[Term], complete: Array) -> None:
        """Refuse too large a design, before formulaic codes its factors."""
        widths = dict.fromkeys(self._values, Width(1, is_categorical=False))
        for (code, _), operand in self._numbers.items():
            widths[code] = Width(operand.table.shape[1], is_categorical=False)
        codes = [[factor.expr for factor in term.factors] for term in terms]
        for code, factor in self.factors.items():
            count = len(factor.found if factor.declared else factor.seen(complete))
            require_few_levels(code, count, is_response=not any(code in term for term in codes))
            widths[code] = Width(count, is_categorical=True)
        require_few_columns(codes, widths)

    def fitted(self, terms: Iterable[Term], complete: Array) -> ModelSpec:
        """Have formulaic choose the terms' codings and names, from the factors' levels alone."""
        namer = _Namer(self._table[:0], self._context)
        namer.factor_cache.update(self._values)
        for code, factor in self.factors.items():
            levels = factor.found
            if not factor.declared:
                levels = pd.Categorical(factor.seen(complete)).categories
            metadata = self._values[code].metadata
            empty = FactorValues(
                pd.Series(pd.Categorical([], levels)),
                metadata=metadata,
                kind="categorical",
                spans_intercept=metadata.spans_intercept or metadata.encoder is None,
            )
            namer.factor_cache[code] = self._values[code].replace(values=empty)
        spec = ModelSpec(
            formulaic.Formula(list(terms), _ordering="none"),
            output="pandas",
            transform_state=self._spec.transform_state,
        )
        return namer.get_model_matrix(spec).model_spec

    def side(self, spec: Any, complete: Array, pooled: Collection[str] = ()) -> Side:
        """Return the columns of a fitted side."""
        contrasts = {factor.expr: state for factor, state in spec.factor_contrasts.items()}
        is_new = self._categorical is not None
        found: dict[str, Operand] = {}
        for code in dict.fromkeys(factor.expr for term in spec.formula for factor in term.factors):
            if code in self.factors:
                positions = self.factors[code].positions(
                    contrasts[code].levels, complete, pooled=code in pooled, exact=not is_new
                )
                found[code] = Operand(np.empty((0, 0)), positions)
            elif (code, False) in self._numbers:
                found[code] = self._numbers[code, False]

        @functools.cache
        def operand(code: str, reduced: bool) -> Operand:
            if code not in self.factors:
                return self._numeric(code, reduced)
            count = len(contrasts[code].levels)
            positions = found[code].codes
            assert positions is not None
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


class _Namer(Materializer):
    """Finds the names of a design's columns, and builds none."""

    @PandasMaterializer.override
    def _get_columns_for_term(self, factors: Any, spec: Any, scale: float = 1) -> dict[str, Any]:
        return dict.fromkeys(":".join(names[::-1]) for names in itertools.product(*factors[::-1]))

    @PandasMaterializer.override
    def _combine_columns(self, cols: Any, spec: Any, drop_rows: Any) -> Any:
        return np.empty((0, 0))


def _encodes_by_contrasts(factor: EvaluatedFactor) -> bool:
    """Tell whether a categorical factor is a plain one or from ``C``, unlike ``hashed(g)``."""
    encoder = factor.metadata.encoder
    is_plain_or_C = encoder is None or encoder.__qualname__.startswith("C.")
    return is_plain_or_C and not factor.metadata.encoded


def _aligned(value: Any, index: pd.Index) -> Any:
    """Give a caller's pandas variable the table's index, by label or else by default position."""
    if isinstance(value, PANDAS) and not value.index.equals(index):
        order = permutation(value.index, index)
        if order is not None:
            return value.take(order)
        if value.index.equals(pd.RangeIndex(len(index))):
            return value.set_axis(index)
    return value
