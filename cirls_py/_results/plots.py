"""Pictures of a constrained fit, each beside the unconstrained one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from statsmodels.genmod.families.links import Identity

from .._terms.lookup import ModelTerms
from .._terms.traces import Traces, trace_effect
from .._utils.errors import quiet
from .._utils.typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_TRACES = 10  # as many as matplotlib has colours
MAX_TICKS = 30
MAX_NAMES = 60
GREY = "0.5"

# Throughout, an estimate is an array of three rows: values, and their intervals' two ends.


def plot_term(results: Any, name: Any, ax: Axes | None = None) -> Figure:
    """Draw the effect of a variable or term on the link scale, with 95% pointwise intervals."""
    model = results.model
    if model._design is None:
        raise ValueError("plot_term needs the model's data, which were removed.")
    traces = trace_effect(ModelTerms.of(model), name, MAX_TRACES)
    rows, count = np.concatenate(traces.rows), len(traces.rows)
    fitted, free = _estimate(results, rows), _unconstrained(results, rows)
    is_curve = traces.levels is None
    low, high = _limits(fitted, free[:1] if is_curve else free)
    # An infinite end would not be drawn; one beyond the frame runs off it.
    fitted, free = (part.clip(2 * low - high, 2 * high - low) for part in (fitted, free))

    ax = _axes(ax, height=4.5)
    ax.axhline(0, color="0.85", linewidth=0.8, zorder=0)
    step = 0.0 if is_curve else 0.3 * np.diff(traces.x).min(initial=np.ptp(traces.x) or 1) / count
    entries = []
    for i, (own, other) in enumerate(zip(np.hsplit(fitted, count), np.hsplit(free, count))):
        colour, faint = f"C{i}", GREY if count == 1 else f"C{i}"
        x = traces.x + step * (2 * i + 1 - count)
        if is_curve:
            ax.fill_between(x, own[1], own[2], color=colour, alpha=0.2, linewidth=0)
            (line,) = ax.plot(x, own[0], color=colour, linewidth=2, zorder=3)
            (beside,) = ax.plot(x, other[0], color=faint, linestyle="--", linewidth=1.2)
        else:
            line = _dots(ax, x, own, colour, (low, high), filled=True)
            line.set_linestyle("-" if traces.is_ordered else "")
            beside = _dots(ax, x + step, other, faint, (low, high), filled=False)
        entries.append((line, traces.settings[i] or "constrained"))
    ax.set_ylim(low, high)
    _label_term(ax, traces, model)
    return _finish(ax, entries, beside, free[0], (low, high))


def plot_params(results: Any, ax: Axes | None = None) -> Figure:
    """Draw the coefficients with their 95% intervals, the first at the top."""
    names = results.model.exog_names
    count = len(names)
    fitted = np.vstack([np.asarray(results.params), np.asarray(results.conf_int()).T])
    free = _unconstrained(results, np.eye(count))
    low, high = _limits(fitted, free)
    fitted, free = (part.clip(2 * low - high, 2 * high - low) for part in (fitted, free))

    ax = _axes(ax, height=max(3.0, 1.4 + 0.24 * min(count, MAX_NAMES)))
    ax.axvline(0, color="0.85", linewidth=0.8, zorder=0)
    places = np.arange(count)
    line = _dots(ax, places - 0.15, fitted, "C0", (low, high), filled=True, across=True)
    beside = _dots(ax, places + 0.15, free, GREY, (low, high), filled=False, across=True)
    every = -(-count // MAX_NAMES)
    ax.set_yticks(places[::every], [_plain(name) for name in names[::every]])
    ax.set(xlim=(low, high), ylim=(count - 0.5, -0.5), xlabel="coefficient, with 95% interval")
    return _finish(ax, [(line, "constrained")], beside, free[0], (low, high))


def _axes(ax: Axes | None, height: float) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, which is the extra `plot`: pip install 'cirls-py[plot]'."
        ) from error
    return pyplot.subplots(figsize=(7, height), layout="constrained")[1]


def _estimate(results: Any, rows: Array) -> Array:
    estimate, moves = np.zeros((3, len(rows))), rows.any(axis=1)
    estimate[0] = rows @ np.asarray(results.params)
    if moves.any():
        estimate[1:, moves] = np.asarray(results.t_test(rows[moves]).conf_int()).T
    return estimate


def _unconstrained(results: Any, rows: Array) -> Array:
    """Return the estimate without constraints, or NaN where there is no such fit."""
    # The picture shows a separated fit running off the scale, which is warning enough.
    with quiet(), np.errstate(all="ignore"):
        try:
            return _estimate(results.uncons(), rows)
        except ValueError:
            return np.full((3, len(rows)), np.nan)


def _limits(fitted: Array, free: Array) -> tuple[float, float]:
    """Frame the constrained fit, and as much of the other as leaves it readable."""
    shown = np.append(fitted[np.isfinite(fitted)], 0.0)
    low, high = shown.min(), shown.max()
    # An effect that is held at zero has no scale of its own.
    reach = 3 * (high - low) or np.inf
    near = free[(low - reach < free) & (free < high + reach)]
    low, high = near.min(initial=low), near.max(initial=high)
    margin = 0.06 * (high - low) or 1.0
    return float(low - margin), float(high + margin)


def _dots(
    ax: Axes,
    places: Array,
    estimate: Array,
    colour: str,
    limits: tuple[float, float],
    *,
    filled: bool,
    across: bool = False,
) -> Any:
    """Draw values with their intervals, and an arrow at the edge for each that is beyond it."""

    def mark(where: Array, values: Array, marker: str, **style: Any) -> Any:
        xy = (values, where) if across else (where, values)
        style |= {"markerfacecolor": colour if filled else "white", "zorder": 2 + filled}
        return ax.plot(*xy, marker=marker, color=colour, linestyle="", markersize=size, **style)[0]

    # Not errorbar: a simulated interval need not hold an estimate that is on the boundary.
    values, lower, upper = estimate
    size = 5 if len(places) <= MAX_NAMES else 2
    width = size / 5 * (1.8 if filled else 0.8)
    # One broken line, since the legend avoids lines but not collections of them.
    bars = np.repeat(places, 3), np.column_stack([lower, upper, np.nan * lower]).ravel()
    ax.plot(*(bars[::-1] if across else bars), color=colour, linewidth=width)
    beyond = values < limits[0], values > limits[1]
    for off, edge, arrow in zip(beyond, limits, "<>" if across else "v^"):
        if off.any():
            mark(places[off], np.full(off.sum(), edge), arrow, clip_on=False)
    return mark(places, values, "o", linewidth=0.8)


def _label_term(ax: Axes, traces: Traces, model: Any) -> None:
    link, response = model.family.link, model.endog_names
    response = response if isinstance(response, str) else response[0]
    scale = response if isinstance(link, Identity) else f"{type(link).__name__.lower()}({response})"
    origin = f"\nrelative to {traces.name} = {traces.origin}" if traces.origin else ""
    ax.set(xlabel=_plain(traces.name), ylabel=_plain(f"effect on {scale}{origin}"))
    if traces.omitted:
        shown = len(traces.settings)
        ax.set_title(f"{shown} of {shown + traces.omitted} combinations", fontsize="medium")
    if traces.levels is not None:
        _label_levels(ax, traces.x, traces.levels)


def _label_levels(ax: Axes, x: Array, levels: Sequence[str]) -> None:
    if len(levels) > 12 and list(levels) == [f"{at:.12g}" for at in x]:
        ax.locator_params(axis="x", integer=bool((x % 1 == 0).all()))
        return
    every = -(-len(levels) // MAX_TICKS)
    texts = [_plain(level) for level in levels[::every]]
    crowded = len(texts) * max(map(len, texts)) > 60
    style: Any = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    ax.set_xticks(x[::every], texts, **style)


def _finish(
    ax: Axes, entries: list[tuple[Any, str]], beside: Any, free: Array, limits: tuple[float, float]
) -> Figure:
    """Add the legend, which says what became of an unconstrained fit that cannot be seen."""
    from matplotlib.lines import Line2D

    key, label = Line2D([], []), "unconstrained"
    key.update_from(beside)
    key.set_color(GREY)
    if np.isnan(free).all():
        key, label = Line2D([], [], linestyle=""), "no unconstrained fit"
    elif ((free < limits[0]) | (free > limits[1])).any():
        label += " (runs off the scale)"
    handles, labels = zip(*entries, (key, label))
    ax.legend(handles, [_plain(text) for text in labels], loc="best", fontsize="small")
    figure: Any = ax.figure
    return figure.figure  # the whole figure, also for axes in a subfigure


def _plain(text: object) -> str:
    """Keep matplotlib from reading a name such as ``$10-$20`` as mathematics."""
    return str(text).replace("$", r"\$")
