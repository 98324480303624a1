"""Profile likelihoods."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from .pages import PANELS_ON_A_PAGE, paged
from .style import colour, grid, plain

_DEPTH = 1.8  # of a panel, in thresholds
_LOGARITHMIC_FROM = 10  # the ratio of the values' ends
_FINDINGS = {
    (False, False): "no bound found",
    (False, True): "no lower bound found",
    (True, False): "no upper bound found",
}


class Curve(NamedTuple):
    name: str
    values: Float[np.ndarray, " point"]
    log_likelihood: Float[np.ndarray, " point"]
    interval: tuple[float, float]
    bounded: tuple[bool, bool]
    is_log: bool


def plot_profiles(curves: Sequence[Curve], fall: float, level: float, page: int) -> Figure:
    pages = paged(curves, PANELS_ON_A_PAGE, page)
    figure, axes = grid(len(pages[page - 1]))
    for ax, curve in zip(axes, pages[page - 1], strict=True):
        own = colour(0 if all(curve.bounded) else 1)
        heights = curve.log_likelihood - curve.log_likelihood.max()
        ax.plot(curve.values, heights, ".-", color=own)
        ax.axhline(-fall, color="black", linestyle="--", linewidth=1)
        ends = np.where(curve.bounded, curve.interval, curve.values[[0, -1]])
        ax.axvspan(*ends, color=own, alpha=0.15, linewidth=0)
        if curve.is_log and curve.values[-1] > _LOGARITHMIC_FROM * curve.values[0]:
            ax.set_xscale("log")
            ax.xaxis.set_minor_formatter(LogFormatter(minor_thresholds=(0, 0)))
        ax.set(xlabel=plain(curve.name), ylim=(-_DEPTH * fall, 0.1 * fall))
        low, high = curve.interval
        ax.set_title(_FINDINGS.get(curve.bounded, f"{low:.3g} to {high:.3g}"), fontsize="medium")
    figure.supylabel("log likelihood, less its greatest", fontsize="medium")
    caption = f"The dashed line marks the {100 * level:g}% interval."
    if len(pages) > 1:
        caption += f" Page {page} of {len(pages)}; choose another with page=."
    figure.suptitle(caption, fontsize="small")
    return figure
