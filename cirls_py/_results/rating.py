"""A model as a base and relativities, whose product is the rate or the odds.

Each column of the design is a product of one function p of each variable. Writing each as
``p(ref) + (p - p(ref))`` and multiplying out gives the base, a part for each variable, and a part
for each set of variables that share a term. A part is zero where any of its variables is at its
reference, whatever the formula's coding.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._bases.piecewise import minus
from .._terms.curves import Continuous
from .._terms.effects import Effect, follows_its_variable, has_margin
from .._terms.factors import Factor
from .._terms.finding import by_levels, find_effect
from .._terms.lagged import LaggedEffect
from .._terms.levels import Levels
from .._terms.lookup import ModelTerms
from .._terms.margins import Points, as_list, crossed
from .._terms.trace import resolved_reference
from .._utils.errors import did_you_mean, listing
from .._utils.limits import require_fits
from .._utils.typing import Array
from .fitted_rows import MOST_VALUES

# A curve with more than `MOST_VALUES` is tabulated at about this many.
GRID_POINTS = 51


class Section(NamedTuple):
    """The rows of one `variable`. An `estimate` stacks link-scale values and their limits."""

    variable: str
    levels: Sequence[Any]
    estimate: Array
    weights: Array


class AbsorbedFactor(NamedTuple):
    """The `effects` of a factor's levels, by label, and their total `weights`."""

    effects: pd.Series
    weights: Array


@dataclass(frozen=True, eq=False)
class _RatingVariable:
    """A variable's effect, with the values `at` and the `ref` that the user chose, if any."""

    name: str
    effect: Effect
    at: Any
    ref: Any

    @cached_property
    def points(self) -> Points:
        margin = self.effect.margin
        if not isinstance(margin, Continuous):
            return margin.points()
        units = margin.variable.units
        if self.at is None:
            x = tabulated_values(margin.variable.x)
        else:
            x = np.unique(units.numbers(as_list(self.at), f"A value of {self.name}"))
        points = margin.points(units.labels(x))
        given = np.asarray(margin.variable.given)
        if given.dtype.kind in "iub" and (x.astype(given.dtype) == x).all():
            return points._replace(index=points.index.astype(given.dtype))
        return points

    @property
    def _reference(self) -> Points:
        if self.ref is None:
            return self.effect.margin.reference()
        return self.effect.reference(self.ref)[0]

    @cached_property
    def origin(self) -> Array:
        """The variable's part of every column of the design at its reference."""
        values = np.ones(len(self.effect.terms.names))
        values[self.effect.columns] = self._reference.values[0]
        return values

    def changes(self, columns: Array) -> Array:
        """Return how its part of some columns differs from the `origin`, at each of the points."""
        places = pd.Index(self.effect.columns).get_indexer(columns)
        return minus(self.points.values[:, places], self.origin[columns])

    @cached_property
    def codes(self) -> Array:
        """For each of the model's rows, the position of its level or of the nearest point."""
        margin = self.effect.margin
        if isinstance(margin, Continuous):
            x = self.points.x
            return np.searchsorted((x[1:] + x[:-1]) / 2, margin.variable.x)
        assert isinstance(margin, Levels) and margin.factor is not None
        return margin.factor.codes(margin.levels).argsort()[margin.factor.values]


def sections(
    terms: ModelTerms,
    params: Array,
    weights: Array,
    absorbed: Sequence[AbsorbedFactor],
    at: Mapping[str, Any] | None,
    ref: Mapping[str, Any] | None,
    estimate: Callable[[Array], Array],
) -> list[Section]:
    """Return the base, each variable and each interaction, on the link scale.

    `estimate` gives the values and limits of linear functions of the coefficients.
    """
    effects = _effects(terms)
    curves = [effect.name for effect in effects if isinstance(effect.margin, Continuous)]
    at = _by_name(at, "at", curves, "curve")
    names = [effect.name for effect in effects] + [str(each.effects.name) for each in absorbed]
    ref = _by_name(ref, "ref", names, "variable")
    variables = []
    for effect in effects:
        reference = resolved_reference(effect, ref.get(effect.name), params)
        variables.append(_RatingVariable(effect.name, effect, at.get(effect.name), reference))
    found = list(_of_coefficients(terms, variables, weights, estimate))
    for factor in absorbed:
        found = _with_absorbed(found, factor, ref.get(str(factor.effects.name)))
    return found


def _of_coefficients(
    terms: ModelTerms,
    variables: Sequence[_RatingVariable],
    weights: Array,
    estimate: Callable[[Array], Array],
) -> Iterator[Section]:
    assert terms.design is not None
    # A column with no variable is a constant.
    scales = terms.design.take(slice(1)).toarray()[0].copy()
    for variable in variables:
        scales[variable.effect.columns] = variable.effect.scales
    base = math.prod((variable.origin for variable in variables), start=scales)
    yield Section("base", [""], estimate(base[None]), np.array([weights.sum()]))

    for together in _interactions(terms, variables):
        name = ":".join(variable.name for variable in together)
        sizes = [len(variable.points.x) for variable in together]
        remedy = "Merge levels, or give at= fewer values."
        require_fits(math.prod(sizes), len(scales), f"The table of {name}", remedy)

        columns = reduce(np.intersect1d, (np.array(each.effect.columns) for each in together))
        rest = math.prod((each.origin for each in variables if each not in together), start=scales)
        rows = np.zeros((math.prod(sizes), len(scales)))
        rows[:, columns] = rest[columns] * reduce(crossed, (v.changes(columns) for v in together))

        indices = [variable.points.index for variable in together]
        levels = indices[0] if len(indices) == 1 else pd.MultiIndex.from_product(indices)
        cells = np.ravel_multi_index([variable.codes for variable in together], sizes)
        yield Section(name, list(levels), estimate(rows), np.bincount(cells, weights, len(rows)))


def _with_absorbed(found: list[Section], factor: AbsorbedFactor, ref: Any) -> list[Section]:
    """Add a factor's effects, which have no limits; nor then has the base, which takes one."""
    effects = factor.effects
    name = str(effects.name)
    finite = effects[np.isfinite(effects)]
    if ref is not None and ref not in finite.index:
        raise ValueError(f"ref has {ref!r} for {name}, which is no level with a finite effect.")
    origin = finite.iloc[0] if ref is None else finite[ref]
    base, *others = found

    def without_limits(values: Array) -> Array:
        return np.vstack([values, np.full((2, len(values)), np.nan)])

    base = base._replace(estimate=without_limits(base.estimate[0] + origin))
    changes = effects - origin
    # A factor that is also in an interaction has rows already, and a policy has one of them.
    for place, section in enumerate(others):
        if section.variable == name and set(section.levels) <= set(effects.index):
            values = section.estimate[0] + changes[list(section.levels)].to_numpy()
            others[place] = section._replace(estimate=without_limits(values))
            return [base, *others]
    estimate = without_limits(changes.to_numpy())
    return [base, *others, Section(name, list(effects.index), estimate, factor.weights)]


def rating_table(found: Sequence[Section], shift: float) -> pd.DataFrame:
    """Join the sections as ratios, with `shift` added to the base on the link scale."""
    estimate = np.hstack([section.estimate for section in found])
    estimate[:, 0] += shift
    with np.errstate(over="ignore"):
        relativity, lower, upper = np.exp(estimate)
    levels = [level for section in found for level in section.levels]
    return pd.DataFrame(
        {
            "variable": [section.variable for section in found for _ in section.levels],
            "level": pd.Series(levels, dtype=object),
            "relativity": relativity,
            "lower": lower,
            "upper": upper,
            "weight": np.concatenate([section.weights for section in found]),
        }
    )


def tabulated_values(x: Array) -> Array:
    """Return a number's distinct values or, if they are many, round ones between its ends.

    Those are evenly spaced in the mean of a value's rank and its place in the range, so that they
    are close where the data are dense and still follow a long tail.
    """
    values = np.unique(x)
    if len(values) <= MOST_VALUES:
        return values
    low = values[0]
    high = values[-1]
    shares = (np.linspace(0, 1, len(values)) + (values - low) / (high - low)) / 2
    grid = np.interp(np.linspace(0, 1, GRID_POINTS), shares, values)
    digits = -np.floor(np.log10(np.gradient(grid))).astype(int)
    rounded = [round(value, places) for value, places in zip(grid.tolist(), digits.tolist())]
    return np.unique(np.clip([low, *rounded[1:-1], high], low, high))


def _effects(terms: ModelTerms) -> list[Effect]:
    """Return each variable with all its factors, and each other factor as it stands."""
    groups: dict[str | Factor, list[Factor]] = {}
    for factor in terms.factors:
        if terms.formula is None and np.ptp(factor.values) == 0:
            continue
        follows = terms.formula is not None and follows_its_variable(factor)
        groups.setdefault(str(factor.sole_variable) if follows else factor, []).append(factor)
    effects = []
    for key, factors in groups.items():
        if isinstance(key, str) and has_margin(key, factors):
            effects.append(by_levels(Effect(terms, key, factors, key)))
        else:
            effects += [_effect_as_it_stands(terms, factor) for factor in factors]
    return effects


def _by_name(given: Any, what: str, names: Sequence[str], kind: str) -> Mapping[str, Any]:
    """Check an argument that is a dict with some of these names as its keys."""
    if not isinstance(given, Mapping | None):
        raise TypeError(f"{what} is {given!r:.60}; expected a dict, with a {kind}'s name as key.")
    for name in given or {}:
        if name not in names:
            hint = did_you_mean(str(name), names)
            raise ValueError(
                f"{what} has {name!r}, which is not a {kind} of the model.{hint} "
                f"Its {kind}s are {listing(names) or 'none'}."
            )
    return given or {}


def _effect_as_it_stands(terms: ModelTerms, factor: Factor) -> Effect:
    if factor.basis_argument is not None:
        effect = find_effect(terms, factor.code)
        if not isinstance(effect, LaggedEffect) and list(effect.own) == [factor]:
            return effect
    elif factor.levels is not None or factor.width == 1:
        return Effect(terms, factor.code, [factor])
    raise ValueError(
        f"{factor.code} is not a function of one value in each row, so it has no rating table. "
        "Use predict for the rates, and effect for the other terms."
    )


def _interactions(
    terms: ModelTerms, variables: Sequence[_RatingVariable]
) -> list[tuple[_RatingVariable, ...]]:
    """Return every set of variables that share a term: single ones first, then pairs, and so on."""
    owner = {factor: variable for variable in variables for factor in variable.effect.own}
    found: dict[frozenset[_RatingVariable], tuple[_RatingVariable, ...]] = {}
    for term in terms.terms:
        members = dict.fromkeys(owner[factor] for factor in term.factors if factor in owner)
        for size in range(1, len(members) + 1):
            for together in combinations(members, size):
                found.setdefault(frozenset(together), together)
    return sorted(found.values(), key=len)
