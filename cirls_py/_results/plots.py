"""Pictures of a constrained fit, each beside the unconstrained one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._terms.curves import evenly
from .._terms.levels import Levels
from .._terms.table import EffectRows
from .._utils.typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_TRACES = 10  # as many as matplotlib has colours
MAX_TICKS = 30
MAX_NAMES = 60
GREY = "0.5"

# Throughout, an estimate is an array of three rows: values, and their intervals' two ends.


def shown_settings(table: EffectRows) -> Array:
    """Return the combinations of the other variables that get a trace."""
    return evenly(len(table.settings.places), MAX_TRACES)


def traces(
    ax: Axes | None, table: EffectRows, fitted: Array, free: Array, label: str, null: float
) -> Figure:
    """Draw estimates, given by point, shown setting and lag; `null` is the value of no effect."""
    name, margin = table.effect.name, table.effect.margin
    settings = [table.settings.places[i] for i in shown_settings(table).tolist()]
    total, along, is_curve = (
        len(table.settings.places),
        table.points,
        not isinstance(margin, Levels),
    )
    if table.lags and table.has_lag_level:
        starts = [f"{name} = {text}" for text in along.texts]
        settings = [f"{start}, {rest}".removesuffix(", ") for start in starts for rest in settings]
        fitted, free = (
            part.reshape(3, len(settings), -1).swapaxes(1, 2) for part in (fitted, free)
        )
        total, along, name = total * len(starts), table.lags, "lag"
    order, shown = along.x.argsort(), evenly(len(settings), MAX_TRACES)
    places, count, is_curve = along.x[order], len(shown), is_curve and len(order) > 1
    fitted, free = (
        part.reshape(3, len(order), -1)[:, order][:, :, shown] for part in (fitted, free)
    )
    low, high = _limits(fitted, free[:1] if is_curve else free, null)
    # An infinite end would not be drawn; one beyond the frame runs off it.
    fitted, free = (part.clip(2 * low - high, 2 * high - low) for part in (fitted, free))

    ax = _axes(ax, height=4.5)
    ax.axhline(null, color="0.85", linewidth=0.8, zorder=0)
    step = 0.3 * (np.diff(places).min(initial=np.ptp(places)) or 1) / count
    entries = []
    for i in range(count):
        own, other = fitted[:, :, i], free[:, :, i]
        colour, faint = f"C{i}", GREY if count == 1 else f"C{i}"
        if is_curve:
            x = along.index[order].to_numpy()
            ax.fill_between(x, own[1], own[2], color=colour, alpha=0.2, linewidth=0)
            (line,) = ax.plot(x, own[0], color=colour, linewidth=2, zorder=3)
            (beside,) = ax.plot(x, other[0], color=faint, linestyle="--", linewidth=1.2)
        else:
            x = places + step * (2 * i + 1 - count)
            line = _dots(ax, x, own, colour, (low, high), filled=True)
            line.set_linestyle("" if getattr(margin, "positions", None) is None else "-")
            beside = _dots(ax, x + step, other, faint, (low, high), filled=False)
        entries.append((line, settings[shown[i]] or "constrained"))
    ax.set(ylim=(low, high), xlabel=_plain(name), ylabel=_plain(label))
    if count < total:
        ax.set_title(f"{count} of {total} combinations", fontsize="medium")
    if not is_curve:
        _label_levels(ax, places, [along.texts[i] for i in order.tolist()])
    elif along is table.lags:
        ax.locator_params(axis="x", integer=True)
    return _finish(ax, entries, beside, free[0], (low, high))


def contour(ax: Axes | None, table: EffectRows, values: Array, label: str, null: float) -> Figure:
    """Draw a cross-basis's effect by exposure and lag, in colours that are white at `null`."""
    assert table.lags is not None
    ax = _axes(ax, height=4.5)
    from matplotlib.colors import CenteredNorm

    across, up = table.points.x.argsort(), table.lags.x.argsort()
    x, surface = table.points.index[across].to_numpy(), values[np.ix_(across, up)].T
    norm = CenteredNorm(null, np.abs(values - null).max() or 1.0)
    filled = ax.contourf(x, table.lags.x[up], surface, levels=20, cmap="RdBu_r", norm=norm)
    ax.set(xlabel=_plain(table.effect.name), ylabel="lag")
    ax.locator_params(axis="y", integer=True)
    figure: Any = ax.figure
    figure.colorbar(filled, ax=ax, label=_plain(label))
    return figure.figure


def coefficients(ax: Axes | None, names: Sequence[str], fitted: Array, free: Array) -> Figure:
    """Draw the coefficients with their 95% intervals, the first at the top."""
    count = len(names)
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


def _limits(fitted: Array, free: Array, null: float = 0.0) -> tuple[float, float]:
    """Frame the constrained fit, and as much of the other as leaves it readable."""
    shown = np.append(fitted[np.isfinite(fitted)], null)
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
