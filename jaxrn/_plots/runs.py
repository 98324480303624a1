"""Plots of simulated paths."""

import itertools
from typing import Any

import numpy as np

from .._errors import JaxrnError, require_choice
from .._simulation.comparison import Comparison
from .._simulation.run import Run
from .._simulation.summary import Summary
from .style import band, colour, grid, line_style, one_axes, plain

_MOST_PATHS = 20


def _amount(run: Run) -> str:
    return "amount" if run.net is None or np.all(run.net.size == 1) else "density"


def _opacity(paths: np.ndarray) -> float:
    return max(0.25, len(paths[:_MOST_PATHS]) ** -0.5)


def _over_time(ax: Any, run: Run, series: dict[str, np.ndarray], as_bands: bool) -> None:
    ts = np.asarray(run.ts)
    for i, (name, paths) in enumerate(series.items()):
        if as_bands:
            band(ax, ts, paths, 0.9, color=colour(i), alpha=0.15)
            band(ax, ts, paths, 0.5, color=colour(i), alpha=0.25)
            ax.plot(ts, np.median(paths, axis=0), **line_style(i))
        else:
            ax.plot(
                ts,
                paths[:_MOST_PATHS].T,
                alpha=_opacity(paths),
                linewidth=1.5 if len(paths) == 1 else 0.8,
                **line_style(i),
            )
        ax.plot([], [], label=plain(name), **line_style(i))
    ax.set(xlabel="time", ylabel=_amount(run))
    ax.legend(title="median, 50% and 90%" if as_bands else None, ncols=1 + len(series) // 8)


def _bins(run: Run, values: np.ndarray) -> np.ndarray:
    """Bins that each hold equally many whole counts, where the values are counts."""
    edges = np.histogram_bin_edges(values, bins=min(60, 5 + int(np.sqrt(len(values)))))
    if run.events is None or run.net is None or np.ndim(run.net.size):
        return edges
    unit = 1 / float(run.net.size)
    width = unit * np.ceil((edges[1] - edges[0]) / unit)
    return np.arange(values.min() - unit / 2, values.max() + width, width)


def _histogram(ax: Any, run: Run, series: dict[str, np.ndarray], time: float | None) -> None:
    ts = np.asarray(run.ts)
    if time is not None and not ts[0] <= time <= ts[-1]:
        raise JaxrnError(
            f"time = {time} is outside this run, which goes from {ts[0]:g} to {ts[-1]:g}."
        )
    row = -1 if time is None else np.argmin(np.abs(ts - time))
    for i, (name, paths) in enumerate(series.items()):
        bins = _bins(run, paths[:, row]) if name in run.species else "auto"
        ax.hist(paths[:, row], bins, density=True, alpha=0.55, color=colour(i), label=plain(name))
    ax.set(xlabel=f"{_amount(run)} at time {ts[row]:g}", ylabel="probability density")
    ax.legend()


def _phase(ax: Any, series: dict[str, np.ndarray]) -> None:
    if len(series) != 2:
        raise JaxrnError(
            "A phase portrait needs two names, as in run.plot('A', 'B', kind='phase')."
        )
    (across, xs), (up, ys) = series.items()
    ax.plot(
        xs[:_MOST_PATHS].T, ys[:_MOST_PATHS].T, color=colour(0), alpha=_opacity(xs), linewidth=0.9
    )
    ax.plot(xs[:_MOST_PATHS, 0], ys[:_MOST_PATHS, 0], "o", color=colour(1), label="start")
    ax.set(xlabel=plain(across), ylabel=plain(up))
    ax.legend()


def plot_run(run: Run, names: tuple[str, ...], kind: str, time: float | None, ax: Any) -> Any:
    require_choice("kind of plot", kind, ("auto", "paths", "bands", "histogram", "phase"))
    names = names or (run.species[:2] if kind == "phase" else run.species)
    series = {name: np.asarray(run[name]).reshape(-1, run.ts.shape[-1]) for name in names}
    ax = one_axes(ax)
    if kind == "histogram":
        _histogram(ax, run, series, time)
    elif kind == "phase":
        _phase(ax, series)
    else:
        _over_time(
            ax,
            run,
            series,
            kind == "bands" or (kind == "auto" and len(series[names[0]]) > _MOST_PATHS),
        )
    return ax


def plot_summary(summary: Summary, ax: Any) -> Any:
    ax = one_axes(ax)
    for i, (name, mean, sd) in enumerate(
        zip(summary.species, summary.mean.T, summary.sd.T, strict=True)
    ):
        ax.fill_between(summary.ts, mean - sd, mean + sd, color=colour(i), alpha=0.2, linewidth=0)
        ax.plot(summary.ts, mean, label=plain(name), **line_style(i))
    ax.set(xlabel="time", ylabel="density")
    ax.legend(title="mean ± sd")
    return ax


def plot_comparison(comparison: Comparison, species: tuple[str, ...]) -> Any:
    exact, approximate, distances = comparison.exact, comparison.approximate, comparison.distances
    size = exact.net.size if exact.net else 1.0
    for name in species:
        require_choice("species", name, exact.species)
    shown = [exact.species.index(name) for name in species] or sorted(
        np.argsort(-distances.max(axis=0))[:4]
    )
    rows = np.unique(np.linspace(0, len(exact.ts) - 1, 4).round().astype(int))
    figure, axes = grid(len(shown) * len(rows), len(rows), (3.0, 2.3))
    for ax, (i, row) in zip(axes, itertools.product(shown, rows), strict=True):
        truth, ours = (np.rint(run.counts[:, row, i]) / size for run in (exact, approximate))
        bins = _bins(exact, np.concatenate([truth, ours]))
        ax.hist(truth, bins, density=True, color=colour(5), alpha=0.6, label="exact")
        ax.hist(
            ours, bins, density=True, color=colour(1), histtype="step", label=approximate.method
        )
        ax.set(xlabel=plain(exact.species[i]), yticks=[])
        ax.set_title(
            f"t = {exact.ts[row]:.4g}, distance {distances[row, i]:.3f}", fontsize="medium"
        )
        ax.locator_params(axis="x", nbins=4)
    figure.supylabel("probability density", fontsize="medium")
    axes[0].legend(fontsize="small")
    return figure
