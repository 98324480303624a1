"""`Verification`: how far a fit lies from the exact posterior."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..._errors import listing
from ..groups import scalar_draws
from ..result import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Within these, a fit serves as well as the exact posterior.
_MOST_SHIFT = 0.3
_MOST_WIDTH_RATIO = 1.25

ByName = dict[str, float | Float[np.ndarray, " label"]]


def _ratio(above: Float[np.ndarray, "..."], below: Float[np.ndarray, "..."]) -> np.ndarray:
    with np.errstate(all="ignore"):  # a failed correction may be a single point
        return above / below


@dataclasses.dataclass(frozen=True, eq=False)
class Verification:
    """A fit against the exact likelihood.

    Attributes:
        corrected: The posterior under "master" or "particle".
        doubts: Each reason not to believe this report. There are none if it is reliable.
        effective_draws: How many independent draws the corrected fit is worth.
    """

    corrected: Fit
    doubts: tuple[str, ...]
    effective_draws: float
    _checked: Fit

    @property
    def reliable(self) -> bool:
        """Whether this report can be believed. Whether the fit can is for `shift` and `width`."""
        return not self.doubts

    def _pairs(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        return {
            name: (np.concatenate(self._checked.samples[name]), np.concatenate(exact))
            for name, exact in self.corrected.samples.items()
        }

    @property
    def shift(self) -> ByName:
        """The fit's mean less the exact mean, in exact sd, for each fitted value."""
        return {
            name: _plain(_ratio(own.mean(axis=0) - exact.mean(axis=0), exact.std(axis=0)))
            for name, (own, exact) in self._pairs().items()
        }

    @property
    def width(self) -> ByName:
        """The fit's sd over the exact sd. Below one, the fit is overconfident."""
        return {
            name: _plain(_ratio(own.std(axis=0), exact.std(axis=0)))
            for name, (own, exact) in self._pairs().items()
        }

    def summary(self) -> pd.DataFrame:
        """A row for each fitted value: both means and sds, the shift and the width."""
        own = self._checked.summary()
        exact = self.corrected.summary()
        table = own[["mean", "sd"]].assign(exact_mean=exact["mean"], exact_sd=exact["sd"])
        return table.assign(
            shift=np.hstack(list(self.shift.values())), width=np.hstack(list(self.width.values()))
        )

    def _verdict(self, table: pd.DataFrame) -> list[str]:
        if self.doubts:
            return ["This check is NOT reliable, so do not use its figures.", *self.doubts]
        is_centred = table["shift"].abs() <= _MOST_SHIFT
        is_as_wide = table["width"].between(1 / _MOST_WIDTH_RATIO, _MOST_WIDTH_RATIO)
        wrong = table.index[~(is_centred & is_as_wide)]
        finding = (
            f"The fit is wrong about {listing(wrong)}: use the corrected one."
            if len(wrong)
            else "The fit agrees with the exact posterior."
        )
        return [f"This check is reliable, and worth {self.effective_draws:.0f} draws. {finding}"]

    def __repr__(self) -> str:
        table = self.summary()
        heading = (
            f"The {self._checked.likelihood} fit against the exact "
            f"({self.corrected.likelihood}) likelihood"
        )
        formats = dict.fromkeys(("shift", "width"), "{:.2f}".format)
        rows = table.to_string(float_format="{:.4g}".format, formatters=formats)
        return "\n".join([heading, rows, *self._verdict(table)])

    def plot(self, *, page: int = 1) -> "Figure":
        """Each value's two posteriors, 24 to a page."""
        from ..._plots.populations import plot_rival_draws

        labelled = {
            f"{self._checked.likelihood} fit": self._checked,
            "exact" if self.reliable else "exact (NOT reliable)": self.corrected,
        }
        draws = {label: scalar_draws(fit._groups["posterior"]) for label, fit in labelled.items()}
        return plot_rival_draws(draws, page)


def _plain(figure: np.ndarray) -> float | Float[np.ndarray, " label"]:
    return figure if figure.ndim else float(figure)
