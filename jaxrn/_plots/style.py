"""What all figures share: colours, safe labels, axes and saving."""

import math
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Array, Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from .._errors import JaxrnError, listing
from .._formats.files import PathLike, as_path, replacing, require_writable

# Okabe and Ito's palette, which stays distinct under colour blindness.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", ":", "-.")
_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_ONE_PANEL = (6.4, 4.0)  # inches
_DOTS_PER_INCH = 130


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def line_style(index: int) -> dict[str, Any]:
    """Keywords for a line. The dashes change each time the colours run out."""
    lap = index // len(_COLOURS)
    return {"color": colour(index), "linestyle": _DASHES[lap % len(_DASHES)]}


def plain(text: object) -> str:
    """A user's name as a label: never mathematics, and not hidden by a leading underscore."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def one_axes(ax: Axes | None = None) -> Axes:
    if ax is None:
        _, ax = plt.subplots(figsize=_ONE_PANEL, layout="constrained")
    return ax


def grid(
    count: int, columns: int = 3, size: tuple[float, float] = (4.2, 3.0)
) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels, each of `size` inches."""
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure, axes = plt.subplots(
        rows,
        columns,
        figsize=(size[0] * columns, size[1] * rows),
        layout="constrained",
        squeeze=False,
    )
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])


def unique_legend(ax: Axes) -> None:
    handles, labels = ax.get_legend_handles_labels()
    once = dict(zip(labels, handles, strict=True))
    ax.legend(once.values(), once, fontsize="small")


def band(
    ax: Axes,
    ts: Float[np.ndarray | Array, " time"],
    paths: Float[np.ndarray | Array, "path time"],
    share: float,
    **style: Any,
) -> None:
    """Shade the central `share` of the paths at each time."""
    low, high = np.quantile(paths, [(1 - share) / 2, (1 + share) / 2], axis=0)
    ax.fill_between(ts, low, high, linewidth=0, **style)


def require_image_path(path: PathLike) -> None:
    if require_writable(path).suffix.lower() not in _FORMATS:
        raise JaxrnError(
            f"Cannot tell the image format of {path}. End its name in one of {listing(_FORMATS)}."
        )


def save_figure(part: Figure | SubFigure, path: PathLike) -> None:
    figure = part.figure
    image_format = as_path(path).suffix[1:].lower()
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=_DOTS_PER_INCH, format=image_format)
    plt.close(figure)
