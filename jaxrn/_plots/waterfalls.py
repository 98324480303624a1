"""The waterfall: each start's final value, best first. A plateau is an optimum found often."""

import numpy as np
from jaxtyping import Bool, Float
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from .style import colour, grid

_SIZE = (6.4, 4.0)  # inches
_GREY = "0.55"


def plot_waterfall(
    values: Float[np.ndarray, " start"],
    converged: Bool[np.ndarray, " start"],
    is_own: Bool[np.ndarray, " start"],
    same: float,
) -> Figure:
    """`values` are sorted, and infinite for failures. Those within `same` of the best found it."""
    figure, (ax,) = grid(1, size=_SIZE)
    ranks = np.arange(1, len(values) + 1)
    excess = values - values[0]
    failed = np.isinf(values)
    found = excess <= same
    top = 3 * max(excess[~failed].max(), 1.0)
    heights = np.where(failed, top, excess)
    kinds = {
        "found the best": (found, "o", colour(0)),
        "ended elsewhere": (~found & converged, "o", _GREY),
        "stopped early": (~found & ~converged & ~failed, "v", colour(4)),
        "failed": (failed, "x", colour(1)),
    }
    ax.plot(ranks[~failed], excess[~failed], color=_GREY, linewidth=0.6)
    for label, (chosen, marker, shade) in kinds.items():
        if (shown := chosen & ~is_own).any():
            counted = f"{label} ({shown.sum()})"
            ax.plot(ranks[shown], heights[shown], marker, color=shade, markersize=4, label=counted)
    ax.plot(ranks[is_own], heights[is_own], "*", color="black", label="from the model's own values")
    ax.axhline(same, color=colour(0), linewidth=0.6, linestyle=":")
    ax.set_yscale("symlog", linthresh=same, linscale=0.5)
    ax.set_ylim(-same / 2, 2 * top)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.set(xlabel="start, best first", ylabel=f"objective above the best ({values[0]:.3f})")
    ax.legend(fontsize="small")
    return figure
