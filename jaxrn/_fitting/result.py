"""`Fit`: a posterior, with the model and data that it came from."""

import dataclasses
import functools
from typing import TYPE_CHECKING, overload

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from .._arrays import Seed, Times, key_words
from .._errors import JaxrnError, listing, require_choice
from .._formats.files import PathLike
from .._formats.tables import Data, Table
from .._likelihoods.table import likelihood_named
from .._network.network import Network
from .._observation.study import study_of
from .._simulation.run import Run
from .._simulation.simulate import Method
from .._solve.settings import ODE
from .._storage.netcdf import model_attribute, model_from
from .._storage.saved_fits import (
    SavedFit,
    SavedTable,
    Settings,
    SolverRecord,
    damaged,
    read_fit,
    write_fit,
)
from .checks import predictive_check
from .derived import Saved, as_dataset, by_entry, derived_draws, from_dataset
from .groups import scalar_draws
from .posterior import PREDICTED_DRAWS, SMOOTHED_DRAWS, Posterior, Words
from .reporting import inference_data, summarise, truncation_lines
from .waterfall import starts_lines, starts_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .profile.results import Profile, Profiles
    from .verify.verification import Verification

_DERIVED = "derived"
_MOST_DERIVED_ROWS = 20
_MOST_PRINTED_GROUPS = 6
_FORMATS = {"ess_bulk": "{:.0f}".format, "ess_tail": "{:.0f}".format, "r_hat": "{:.3f}".format}


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """A fitted posterior.

    Attributes:
        net: The model, with its priors and observations.
        data: The data.
        likelihood: The likelihood's name.
        method: The method's name.
        seed: The integer to give as `key` to repeat the fit.
        warnings: What was warned about when it was made.
        mode: The fitted values where the posterior density is greatest, on the scale that is
            sampled: the logarithm of a positive value. An `each` value has a list, and the shared
            values are then near their marginal mode. Empty for the "particle" likelihood, and
            for a corrected fit. If every prior has two bounds, it is instead the optimum within
            them on each prior's own scale, so under flat priors the maximum-likelihood point.
        particles: How many the "particle" likelihood used.
        inputs: The separate table of doses and inputs, if there was one.
    """

    net: Network | None
    data: Data
    likelihood: str
    method: str
    seed: int
    warnings: tuple[str, ...]
    mode: dict[str, float | list[float]]
    particles: int | None
    _groups: dict[str, xr.Dataset]
    _ode: ODE
    inputs: Data | None = None
    _saved_derived: Saved | None = None

    @functools.cached_property
    def samples(self) -> dict[str, Float[np.ndarray, "chain draw ..."]]:
        """The draws of each fitted value. An `each` value has a last axis, of its labels."""
        return {str(name): draws.to_numpy() for name, draws in self._groups["posterior"].items()}

    @functools.cached_property
    def derived(self) -> dict[str, Float[np.ndarray, "chain draw *experiment"]]:
        """The draws of each `let` or expression that follows from fitted values alone.

        One that uses an `each` value or a condition has a last axis of experiments.
        """
        if self.net is None:
            return self._saved_derived.draws if self._saved_derived else {}
        return derived_draws(self._posterior.study, self.samples)

    @property
    def starts(self) -> pd.DataFrame | None:
        """How each start of a search within bounds ended, best first. None after any other search.

        `objective` is minus the log likelihood, less the log density of any prior that is not flat.
        It is infinite for a start that failed. Start 0 began at the model's own values.
        """
        return starts_table(self._groups)

    def derived_summary(self) -> pd.DataFrame:
        """A row for each derived value: mean, sd and quantiles."""
        with np.errstate(all="ignore"):  # a quantity may be infinite or undefined at some draws
            return summarise(by_entry(self.derived, self._labels), from_chains=False)

    @property
    def _labels(self) -> list[str]:
        if self.net is None:
            return self._saved_derived.labels if self._saved_derived else []
        return self._posterior.study.labels

    @functools.cached_property
    def idata(self) -> xr.DataTree:
        """The fit for ArviZ: an `InferenceData` before ArviZ 1, and a `DataTree` since."""
        return inference_data(self._groups)

    def summary(self) -> pd.DataFrame:
        """A row for each fitted value: mean, sd, quantiles, effective sample sizes and R-hat.

        An `each` value has a row for each label, such as `ka[3]`.
        """
        return self._summary_of(self._groups["posterior"])

    def _summary_of(self, posterior: xr.Dataset) -> pd.DataFrame:
        return summarise(scalar_draws(posterior), "sample_stats" in self._groups)

    def _fitted_table(self) -> str:
        """An `each` value with many labels takes one line."""
        posterior = self._groups["posterior"]
        long = [
            name
            for name, draws in posterior.items()
            if draws.ndim > 2 and draws.shape[2] > _MOST_PRINTED_GROUPS
        ]
        lines = []
        if shown := posterior.drop_vars(long):
            summary = self._summary_of(shown)
            if self.starts is not None:
                summary.insert(0, "mode", pd.Series(self.mode))
            lines.append(summary.to_string(float_format="{:.4g}".format, formatters=_FORMATS))
        for name in long:
            means = posterior[name].mean(("chain", "draw"))
            lines.append(
                f"{name} has {means.size} values, by {means.dims[0]}, with means from "
                f"{means.min():.4g} to {means.max():.4g}. summary() lists them."
            )
        return "\n".join(lines)

    def _tables(self) -> str:
        text = "\n".join([self._fitted_table(), *truncation_lines(self._groups)])
        if not self.derived:
            return text
        derived = self.derived_summary()
        shown = derived.head(_MOST_DERIVED_ROWS).to_string(float_format="{:.4g}".format)
        more = len(derived) - _MOST_DERIVED_ROWS
        rest = f"\n… and {more} more in derived_summary()" if more > 0 else ""
        return f"{text}\n\nDerived:\n{shown}{rest}"

    def __repr__(self) -> str:
        heading = f"Fit by {self.method} under the {self.likelihood} likelihood"
        return "\n".join([heading, self._tables(), *starts_lines(self._groups), *self.warnings])

    @functools.cached_property
    def _posterior(self) -> Posterior:
        if self.net is None:
            raise JaxrnError(
                "This fit's model had a Python function, which a file cannot hold. Give it again: "
                "load_fit(path, net=net)."
            )
        likelihood = likelihood_named(self.likelihood, self._ode, self.particles)
        return Posterior(study_of(self.net, self.data, self.inputs), likelihood, self.samples)

    def _words(self, key: Seed) -> Words:
        return key_words(self.seed if key is None else key)

    def predict(
        self,
        ts: Times,
        *,
        draws: int = PREDICTED_DRAWS,
        experiment: str | None = None,
        method: Method | None = None,
        key: Seed = None,
        changes: str | None = None,
        inputs: Table | None = None,
    ) -> Run:
        """New runs of the experiment from its start, one for each of up to `draws` posterior draws.

        Args:
            ts: The times.
            draws: The most paths to make.
            experiment: Take this experiment's conditions, doses and `each` values. Without it, the
                model's own values hold, and each path is a new member of the population.
            method: As for `simulate`. The default has intrinsic noise if the likelihood has, and
                is exact unless that is slow. The run's `method` says which it was.
            key: The default is the fit's.
            changes: More model text, for a scenario: "when t >= 20: beta = beta / 2".
            inputs: Doses and inputs to use instead of the experiment's.

        Returns:
            A run whose `observed` holds each data column with its measurement noise.
        """
        number = None if experiment is None else self._posterior.number_of(experiment)
        return self._posterior.predict(ts, draws, number, self._words(key), method, changes, inputs)

    def smooth(
        self,
        ts: Times,
        *,
        draws: int = SMOOTHED_DRAWS,
        experiment: str | None = None,
        key: Seed = None,
        changes: str | None = None,
    ) -> Run:
        """The path that one experiment really took, unobserved species included, given its data.

        There is one path for each posterior draw. Times after the data give a forecast. `changes`
        adds events for a scenario, and the path then heeds only the data from before the first.
        """
        labels = self._posterior.study.labels
        if experiment is None and len(labels) > 1:
            raise JaxrnError(f"Give experiment=, one of: {listing(labels)}.")
        number = 0 if experiment is None else self._posterior.number_of(experiment)
        return self._posterior.smooth(ts, draws, number, self._words(key), changes)

    def check(self, *, draws: int = 400, key: Seed = None) -> pd.DataFrame:
        """A posterior predictive check, with a row for each data column.

        It gives the share of the data within the 90% prediction band, and the chance that new data
        have a greater mean, sd, or mean jump between times (for snapshots, skew). A chance near 0
        or 1 marks a misfit. The table's corner, and its `attrs["method"]`, name the simulator.
        """
        rng = np.random.default_rng(np.asarray(self._words(key)))
        return predictive_check(self._posterior, draws, rng)

    def verify(
        self,
        key: Seed = None,
        *,
        likelihood: str | None = None,
        evaluations: int = 20_000,
        progress: bool = True,
        checkpoint: PathLike | None = None,
    ) -> "Verification":
        """Check this fit against the exact likelihood, and correct it.

        Args:
            key: The default is the fit's.
            likelihood: "master" or "particle". The default is whichever costs less.
            evaluations: The most to make of that likelihood. It stops once it has enough.
            progress: Whether to show a progress bar on stderr.
            checkpoint: A folder in which to save progress, as for `fit`, but not the same one.
        """
        from .verify.verify import verify

        return verify(self, self._words(key), likelihood, evaluations, progress, checkpoint)

    @overload
    def profile(
        self,
        name: str,
        *,
        level: float = ...,
        progress: bool = ...,
        checkpoint: PathLike | None = ...,
    ) -> "Profile": ...

    @overload
    def profile(
        self,
        name: list[str] | None = ...,
        *,
        level: float = ...,
        progress: bool = ...,
        checkpoint: PathLike | None = ...,
    ) -> "Profiles": ...

    def profile(
        self,
        name: str | list[str] | None = None,
        *,
        level: float = 0.95,
        progress: bool = True,
        checkpoint: PathLike | None = None,
    ) -> "Profile | Profiles":
        """The profile likelihood of one fitted value, of a list of them, or of all.

        Priors play no part, except that each value stays within the range of its own.

        Args:
            name: One name gives a `Profile`. Otherwise there is a mapping from names to them.
            level: The confidence level of the intervals.
            progress: Whether to show a progress bar on stderr.
            checkpoint: A folder in which to save progress, as for `fit`, but not the same one.
        """
        from .profile.profile import profiles

        if isinstance(name, str):
            return profiles(self, [name], level, progress, checkpoint)[name]
        return profiles(self, name, level, progress, checkpoint)

    def plot(self, *, experiment: str | None = None, kind: str = "data", page: int = 1) -> "Figure":
        """Draw the fit, and return the figure.

        Args:
            experiment: Draw this experiment alone.
            kind: "data" has a panel for each column of each experiment, with 90% credible and
                prediction bands; for snapshots, each histogram against its fitted law.
                "population" sets each `each` value's members against their spread. "derived" has a
                histogram of each derived value. "waterfall" has the final values of `starts`.
            page: Which 24 panels to draw. The figure says if there are more.
        """
        from .._plots.populations import plot_draws
        from .figures import data_figure, population_figure, waterfall_figure

        require_choice("kind of plot", kind, ("data", "population", "derived", "waterfall"))
        if kind == "waterfall":
            return waterfall_figure(self.starts)
        if kind == "population":
            return population_figure(self._posterior)
        number = None if experiment is None else self._posterior.number_of(experiment)
        if kind == "data":
            return data_figure(self._posterior, number, page, self._words(None))
        if not self.derived:
            raise JaxrnError(
                "Nothing is derived from the fitted values. Add 'R0 = beta / mu', say."
            )
        entries = by_entry(self.derived, self._labels, only=number)
        return plot_draws(entries, page)

    def save(self, path: PathLike) -> None:
        """Write the posterior, the model and the data to NetCDF, for `load_fit` or ArviZ."""
        settings = Settings(
            likelihood=self.likelihood,
            method=self.method,
            seed=self.seed,
            warnings=list(self.warnings),
            mode=self.mode,
            particles=None if self.particles is None else int(self.particles),
            ode=_solver_record(self._ode),
        )
        groups = dict(self._groups)
        if self.derived:
            groups[_DERIVED] = as_dataset(self.derived, self._labels)
        inputs = None if self.inputs is None else _saved_table(self.inputs)
        model = model_attribute(self.net)
        write_fit(path, SavedFit(model, settings, groups, _saved_table(self.data), inputs))


def _saved_table(data: Data) -> SavedTable:
    return SavedTable(*(getattr(data, field) for field in SavedTable._fields))


def _solver_record(ode: ODE) -> SolverRecord:
    return SolverRecord(
        rtol=float(ode.rtol),
        atol=None if ode.atol is None else float(ode.atol),
        solver=ode.solver if isinstance(ode.solver, str) else "auto",
        max_steps=int(ode.max_steps),
        gradient=ode.gradient,
    )


def load_fit(path: PathLike, *, net: Network | None = None) -> Fit:
    """Read a fit that `Fit.save` wrote. `net` is needed only if its model had a Python function."""
    saved = read_fit(path)
    settings = saved.settings
    derived = saved.groups.pop(_DERIVED, None)
    try:
        return Fit(
            net=net or model_from(saved.model, path),
            data=Data(**saved.data._asdict()),
            likelihood=settings["likelihood"],
            method=settings["method"],
            seed=settings["seed"],
            warnings=tuple(settings["warnings"]),
            mode=settings["mode"],
            particles=settings["particles"],
            inputs=None if saved.inputs is None else Data(**saved.inputs._asdict()),
            _saved_derived=None if derived is None else from_dataset(derived),
            _groups=saved.groups,
            _ode=ODE(**settings["ode"]),
        )
    except (KeyError, ValueError, TypeError) as fault:
        raise damaged(path, fault) from None
