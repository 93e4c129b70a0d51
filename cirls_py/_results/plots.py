"""Pictures of effects and coefficients, each beside the unconstrained fit, and of calibration.

Throughout, an estimate is an array whose first axis has three entries: the values, and the lower
and upper limits of their intervals.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from .._terms.curves import evenly
from .._terms.levels import Levels, level_text
from .._terms.margins import Points
from .._terms.table import EffectRows
from .._utils.typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

MAX_TRACES = 10  # as many as matplotlib has colours
_MAX_TICKS = 30
_MAX_NUMBER_TICKS = 12
_MAX_NAMES = 60
# Tick labels that take more characters than this are slanted.
_UPRIGHT_CHARACTERS = 56
_GREY = "0.5"
_HEIGHT = 4.5  # inches
# The tallest bar of weight takes this share of the height.
_BAR_SHARE = 0.3
# An infinite limit is drawn this many frames away, since a later plot may widen the frame.
_FAR_OFF = 100


class Frame(NamedTuple):
    """The range of values that a picture shows."""

    low: float
    high: float

    @classmethod
    def around(cls, fitted: Array, free: Array, null: float = 0.0) -> Frame:
        """Frame the constrained fit, and as much of the other as leaves it readable."""
        shown = np.append(fitted[np.isfinite(fitted)], null)
        low = shown.min()
        high = shown.max()
        # An effect that is held at zero has no scale of its own.
        reach = 3 * (high - low) or np.inf
        near = free[(low - reach < free) & (free < high + reach)]
        low = near.min(initial=low)
        high = near.max(initial=high)
        padding = 0.06 * (high - low) or 1.0
        return cls(float(low - padding), float(high + padding))

    def clip(self, estimate: Array) -> Array:
        """Bring infinite limits, which would not be drawn, to where they run off the frame."""
        beyond = _FAR_OFF * (self.high - self.low)
        return estimate.clip(self.low - beyond, self.high + beyond)

    def holding_earlier(self, ax: Axes) -> Frame:
        """Widen the frame to hold what these axes, or any that share their y-axis, already show."""
        if not any(other.has_data() for other in ax.get_shared_y_axes().get_siblings(ax)):
            return self
        low, high = sorted(ax.get_ylim())
        return Frame(min(self.low, low), max(self.high, high))


class Weights(NamedTuple):
    """The weight of each row of a table, and what it counts."""

    values: Array
    name: str


class _Traces(NamedTuple):
    """Estimates by place and trace. Of `total` possible traces, only the `labels` were computed."""

    along: Points
    name: str
    labels: list[str]
    total: int
    fitted: Array
    free: Array
    is_curve: bool


def shown_settings(table: EffectRows) -> Array:
    """Return the combinations of the other variables that get a trace."""
    return evenly(len(table.settings.places), MAX_TRACES)


def is_surface(table: EffectRows) -> bool:
    """Whether a table has enough exposures and lags to be drawn as a contour between them."""
    return _has_lag_curves(table) and not table.others and len(table.points.x) > MAX_TRACES


def _has_lag_curves(table: EffectRows) -> bool:
    """Whether the table runs over several lags, and skips none."""
    if table.lags is None or not table.has_lag_level:
        return False
    steps = np.diff(np.sort(table.lags.x))
    return len(steps) > 0 and bool((steps == 1).all())


def traces(
    ax: Axes | None,
    table: EffectRows,
    fitted: Array,
    free: Array,
    label: str,
    null: float,
    weights: Weights | None = None,
) -> Figure:
    """Draw estimates, given by point, shown setting and lag; `null` is the value of no effect."""
    drawn = _arranged(table, fitted, free)
    order = drawn.along.x.argsort()
    places = drawn.along.x[order]
    shown = evenly(len(drawn.labels), MAX_TRACES)
    fitted = drawn.fitted[:, order][:, :, shown]
    free = drawn.free[:, order][:, :, shown]
    ax = _axes(ax, _HEIGHT)
    # An unconstrained curve is drawn without its band.
    frame = Frame.around(fitted, free[:1] if drawn.is_curve else free, null).holding_earlier(ax)
    fitted = frame.clip(fitted)
    free = frame.clip(free)

    ax.axhline(null, color="0.85", linewidth=0.8, zorder=0)
    count = len(shown)
    # At each place, the traces' dots and their unconstrained ones stand side by side.
    spacing = np.diff(places).min(initial=np.ptp(places)) or 1
    step = 0.3 * spacing / count
    margin = table.effect.margin
    is_ordered = isinstance(margin, Levels) and margin.positions is not None
    lines = []
    for i in range(count):
        colour = f"C{i}"
        free_colour = _GREY if count == 1 else colour
        if drawn.is_curve:
            x = drawn.along.index[order].to_numpy()
            values, lower, upper = fitted[:, :, i]
            ax.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0)
            (line,) = ax.plot(x, values, color=colour, linewidth=2, zorder=3)
            (free_line,) = ax.plot(x, free[0, :, i], color=free_colour, ls="--", linewidth=1.2)
        else:
            x = places + step * (2 * i + 1 - count)
            line = _dots(ax, x, fitted[:, :, i], colour, frame, filled=True)
            line.set_linestyle("-" if is_ordered else "")
            free_line = _dots(ax, x + step, free[:, :, i], free_colour, frame, filled=False)
        lines.append(line)

    ax.set(ylim=frame, xlabel=_plain(drawn.name), ylabel=_plain(label))
    if count < drawn.total:
        ax.set_title(f"{count} of {drawn.total} combinations", fontsize="medium")
    if not drawn.is_curve:
        _label_levels(ax, places, [drawn.along.texts[i] for i in order.tolist()])
    elif drawn.along is table.lags:
        ax.locator_params(axis="x", integer=True)
    elif drawn.along.index.dtype.kind == "M":
        _label_dates(ax)
    if weights is not None:
        by_level = weights.values.reshape(len(places), -1).sum(axis=1)
        _draw_weights(ax, places, weights._replace(values=by_level[order]))
    labels = [drawn.labels[i] or "constrained" for i in shown.tolist()]
    _add_legend(ax, lines, labels, free_line, free[0], frame)
    return _figure(ax)


def _arranged(table: EffectRows, fitted: Array, free: Array) -> _Traces:
    """Choose what runs along the axis, the variable or the lag, and make a trace of the rest."""
    name = table.effect.name
    points = table.points
    settings = [table.settings.places[i] for i in shown_settings(table).tolist()]
    total = len(table.settings.places)
    is_numeric = not isinstance(table.effect.margin, Levels)
    is_curve = is_numeric and len(points.x) > 1
    if table.lags is None or not table.has_lag_level:
        return _Traces(points, name, settings, total, fitted[..., 0], free[..., 0], is_curve)

    lags = table.lags
    if _has_lag_curves(table) or len(points.x) <= MAX_TRACES:
        labels = _crossed([f"{name} = {text}" for text in points.texts], settings)
        fitted = fitted.reshape(3, len(labels), -1).swapaxes(1, 2)
        free = free.reshape(3, len(labels), -1).swapaxes(1, 2)
        total *= len(points.x)
        return _Traces(lags, "lag", labels, total, fitted, free, _has_lag_curves(table))
    labels = _crossed(settings, lags.texts)
    fitted = fitted.reshape(3, -1, len(labels))
    free = free.reshape(3, -1, len(labels))
    return _Traces(points, name, labels, total * len(lags.x), fitted, free, is_curve)


def _crossed(firsts: Sequence[str], seconds: Sequence[str]) -> list[str]:
    return [", ".join(filter(None, (first, second))) for first in firsts for second in seconds]


def contour(ax: Axes | None, table: EffectRows, values: Array, label: str, null: float) -> Figure:
    """Draw a cross-basis's effect by exposure and lag, in colours that are white at `null`."""
    assert table.lags is not None
    ax = _axes(ax, _HEIGHT)
    from matplotlib.colors import CenteredNorm

    across = table.points.x.argsort()
    up = table.lags.x.argsort()
    x = table.points.index[across].to_numpy()
    surface = values[np.ix_(across, up)].T
    norm = CenteredNorm(null, np.abs(values - null).max() or 1.0)
    filled = ax.contourf(x, table.lags.x[up], surface, levels=20, cmap="RdBu_r", norm=norm)
    ax.set(xlabel=_plain(table.effect.name), ylabel="lag")
    ax.locator_params(axis="y", integer=True)
    ax.figure.colorbar(filled, ax=ax, label=_plain(label))
    return _figure(ax)


def coefficients(ax: Axes | None, names: Sequence[str], fitted: Array, free: Array) -> Figure:
    """Draw the coefficients with their 95% intervals, the first at the top."""
    count = len(names)
    frame = Frame.around(fitted, free)
    fitted = frame.clip(fitted)
    free = frame.clip(free)

    ax = _axes(ax, height=max(3.0, 1.4 + 0.24 * min(count, _MAX_NAMES)))
    ax.axvline(0, color="0.85", linewidth=0.8, zorder=0)
    places = np.arange(count)
    line = _dots(ax, places - 0.15, fitted, "C0", frame, filled=True, horizontal=True)
    free_line = _dots(ax, places + 0.15, free, _GREY, frame, filled=False, horizontal=True)
    every = math.ceil(count / _MAX_NAMES)
    ax.set_yticks(places[::every], [_plain(name) for name in names[::every]])
    ax.set(xlim=frame, ylim=(count - 0.5, -0.5), xlabel="coefficient, with 95% interval")
    _add_legend(ax, [line], ["constrained"], free_line, free[0], frame)
    return _figure(ax)


def calibration(ax: Axes | None, table: pd.DataFrame, label: str, weight_name: str) -> Figure:
    """Draw the actual and the expected mean of each group, in front of its weight."""
    index = table.index
    is_on_axis = index.dtype.kind in "iufM" and not index.hasnans
    places = index.to_numpy() if is_on_axis else np.arange(len(index))
    size = 5 if len(index) <= _MAX_NAMES else 2

    ax = _axes(ax, _HEIGHT)
    (expected,) = ax.plot(places, table["expected"], color="C0", linewidth=2, label="expected")
    is_ordered = is_on_axis or (isinstance(index, pd.IntervalIndex) and not index.hasnans)
    if not is_ordered or len(index) == 1:
        expected.set(linestyle="", marker="_", markersize=4 * size, markeredgewidth=2)
    ax.plot(places, table["actual"], "o", color="C1", markersize=size, label="actual")
    ax.set(xlabel=_plain(", ".join(filter(None, index.names))), ylabel=_plain(label))
    if is_on_axis and index.dtype.kind == "M":
        _label_dates(ax)
    else:
        _label_levels(ax, places, [_group_text(group) for group in index])
    _draw_weights(ax, places, Weights(table["weight"].to_numpy(), weight_name))
    ax.legend(loc="best", fontsize="small")
    return _figure(ax)


def _group_text(group: Hashable) -> str:
    if isinstance(group, tuple):
        return ", ".join(map(_group_text, group))
    if isinstance(group, pd.Interval) and group.closed == "both" and isinstance(group.left, Real):
        ends = float(group.left), float(group.right)
        return " to ".join(f"{end:,.0f}" if abs(end) >= 1000 else f"{end:.4g}" for end in ends)
    return "missing" if pd.isna(group) else level_text(group)


def _draw_weights(ax: Axes, places: Array, weights: Weights) -> None:
    """Draw bars along the foot of the axes, behind all else, with their scale at the right."""
    from matplotlib.ticker import MaxNLocator

    tallest = weights.values.max()
    spacings = np.diff(np.unique(places))
    width = 0.8 * spacings.min() if len(spacings) else 0.8
    current = ax.figure.gca()
    behind = ax.twinx()
    behind.bar(places, weights.values, width, color="0.88")
    ticks = MaxNLocator(3).tick_values(0, tallest)
    behind.set_yticks(ticks, [f"{tick:,.10g}" for tick in ticks])
    behind.set_ylim(0, tallest / _BAR_SHARE)
    behind.set_ylabel(weights.name, color=_GREY, y=_BAR_SHARE / 2)
    behind.tick_params(axis="y", colors=_GREY)
    behind.set_zorder(ax.get_zorder() - 1)
    ax.patch.set_visible(False)
    behind.patch.set_visible(True)
    # pyplot's further calls are meant for the curves.
    ax.figure.sca(current)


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


def _figure(ax: Axes) -> Figure:
    """Return the whole figure, also for axes in a subfigure."""
    return ax.figure.figure


def _dots(
    ax: Axes,
    places: Array,
    estimate: Array,
    colour: str,
    frame: Frame,
    *,
    filled: bool,
    horizontal: bool = False,
) -> Line2D:
    """Draw values with their intervals, and an arrow at the edge for each that is beyond it."""
    size = 5 if len(places) <= _MAX_NAMES else 2
    markers = {
        "linestyle": "",
        "markersize": size,
        "markerfacecolor": colour if filled else "white",
        "zorder": 3 if filled else 2,
    }

    def draw(where: Array, values: Array, **style: Any) -> Line2D:
        xy = (values, where) if horizontal else (where, values)
        return ax.plot(*xy, color=colour, **style)[0]

    # Not errorbar: a simulated interval need not hold an estimate that is on the boundary. The
    # bars are one broken line, since the legend avoids lines but not collections of them.
    values, lower, upper = estimate
    bars = np.column_stack([lower, upper, np.full(len(lower), np.nan)]).ravel()
    draw(np.repeat(places, 3), bars, linewidth=size / 5 * (1.8 if filled else 0.8))
    beyond = [values < frame.low, values > frame.high]
    for is_beyond, edge, arrow in zip(beyond, frame, "<>" if horizontal else "v^"):
        if is_beyond.any():
            edges = np.full(is_beyond.sum(), edge)
            draw(places[is_beyond], edges, marker=arrow, clip_on=False, **markers)
    return draw(places, values, marker="o", linewidth=0.8, **markers)


def _label_levels(ax: Axes, x: Array, levels: Sequence[str]) -> None:
    if len(levels) > _MAX_NUMBER_TICKS and list(levels) == [f"{at:.12g}" for at in x]:
        ax.locator_params(axis="x", integer=bool((x % 1 == 0).all()))
        return
    every = math.ceil(len(levels) / _MAX_TICKS)
    texts = [_plain(level) for level in levels[::every]]
    if len(texts) * (max(map(len, texts)) + 1) > _UPRIGHT_CHARACTERS:
        ax.set_xticks(x[::every], texts, rotation=45, ha="right", rotation_mode="anchor")
    else:
        ax.set_xticks(x[::every], texts)


def _label_dates(ax: Axes) -> None:
    from matplotlib.dates import ConciseDateFormatter

    ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))


def _add_legend(
    ax: Axes, lines: list[Line2D], labels: list[str], free_line: Line2D, free: Array, frame: Frame
) -> None:
    """Add the legend, which says what became of an unconstrained fit that cannot be seen."""
    from matplotlib.lines import Line2D

    key = Line2D([], [], linestyle="")
    free_label = "no unconstrained fit"
    if not np.isnan(free).all():
        key.update_from(free_line)
        key.set_color(_GREY)
        runs_off = ((free < frame.low) | (free > frame.high)).any()
        free_label = "unconstrained (runs off the scale)" if runs_off else "unconstrained"
    texts = [_plain(text) for text in (*labels, free_label)]
    ax.legend([*lines, key], texts, loc="best", fontsize="small")


def _plain(text: object) -> str:
    """Keep matplotlib from reading a name such as ``$10-$20`` as mathematics."""
    return str(text).replace("$", r"\$")
