"""What all figures share: colours, safe labels, axes and saving."""

import math
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Float

from .._errors import JaxrnError, listing
from .._formats.files import PathLike, as_path, replacing, require_writable

# Okabe and Ito's palette, which stays distinct under colour blindness.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", ":", "-.")
_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def line_style(index: int) -> dict[str, Any]:
    return {"color": colour(index), "linestyle": _DASHES[index // len(_COLOURS) % len(_DASHES)]}


def plain(text: object) -> str:
    """A user's name as a label: never mathematics, and not hidden by a leading underscore."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def one_axes(ax: Any = None) -> Any:
    return ax if ax is not None else plt.subplots(figsize=(6.4, 4), layout="constrained")[1]


def grid(
    count: int, columns: int = 3, size: tuple[float, float] = (4.2, 3.0)
) -> tuple[Any, list[Any]]:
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


def unique_legend(ax: Any) -> None:
    handles, labels = ax.get_legend_handles_labels()
    once = dict(zip(labels, handles, strict=True))
    ax.legend(once.values(), once, fontsize="small")


def band(
    ax: Any, ts: Float[Any, " time"], paths: Float[Any, "path time"], share: float, **style: Any
) -> None:
    low, high = np.quantile(paths, [(1 - share) / 2, (1 + share) / 2], axis=0)
    ax.fill_between(ts, low, high, linewidth=0, **style)


def require_image_path(path: PathLike) -> None:
    if require_writable(path).suffix.lower() not in _FORMATS:
        raise JaxrnError(
            f"Cannot tell the image format of {path}. End its name in one of {listing(_FORMATS)}."
        )


def save_figure(figure: Any, path: PathLike) -> None:
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=130, format=as_path(path).suffix[1:].lower())
    plt.close(figure)
