"""Paths from a posterior's draws: predictions and smoothing."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Bool, Float, UInt32

from .._arrays import Times
from .._equations.supply import Inputs, Supply, supply_for
from .._errors import JaxrnError, UnsupportedError, listing, require_count, suggestion
from .._likelihoods.base import Likelihood
from .._network.network import Network
from .._observation.experiment import Experiment
from .._observation.grouping import grouping_of
from .._observation.study import Study
from .._simulation.kernel import lanes_of
from .._simulation.run import Run, without_hidden_states
from .._simulation.simulate import Method
from .._solve.flow import checked_times, raise_if_failed
from .predictive import measured, replicates
from .priors import each_priors, with_new_effects
from .scenarios import changed, unaffected_rows

PREDICTED_DRAWS = 1000
SMOOTHED_DRAWS = 200

Words = UInt32[np.ndarray, " 2"]


@dataclasses.dataclass(frozen=True)
class Posterior:
    """Experiments are given by their number, or by None for the model's own values."""

    study: Study
    likelihood: Likelihood
    samples: dict[str, Float[np.ndarray, "chain draw"]]

    def number_of(self, label: str) -> int:
        labels = self.study.labels
        if str(label) not in labels:
            raise JaxrnError(
                f"The data have no experiment '{label}'. {suggestion(str(label), labels)}"
            )
        return labels.index(str(label))

    def thinned(self, draws: int) -> dict[str, Float[np.ndarray, "draw ..."]]:
        """Up to so many draws, evenly spaced through the chains."""
        require_count("draws", draws)
        total = int(np.prod(next(iter(self.samples.values())).shape[:2]))
        chosen = np.linspace(0, total - 1, min(draws, total)).round().astype(int)
        return {name: np.concatenate(each)[chosen] for name, each in self.samples.items()}

    def _drawn(
        self, draws: int, number: int | None, words: Words | None = None
    ) -> tuple[Network, int]:
        """The network with a value for each of up to `draws` paths, and how many there are.

        `each` values are the experiment's own, or else those of new subjects, drawn from `words`.
        """
        values = self.thinned(draws)
        paths = len(next(iter(values.values())))
        net = self.study.net
        if number is not None:
            net = self.study.experiments[number].conditioned(net)
        for prior in each_priors(net._structure):
            by_group = values.pop(prior.name)
            if number is not None:
                values[prior.name] = by_group[:, grouping_of(self.study, prior).members[number]]
        if number is None:
            rng = np.random.default_rng([*np.asarray([] if words is None else words), 1])
            return with_new_effects(net.replace(values), paths, rng), paths
        return net.replace(values), paths

    def typical(self, number: int | None) -> Network:
        """The network at the median of each fitted value."""
        drawn, _ = self._drawn(PREDICTED_DRAWS, number)
        return jax.tree.map(lambda leaf: np.asarray(np.median(leaf)), drawn)

    def _supply(self, net: Network, number: int | None, inputs: Inputs) -> Supply:
        """The table that is given, or else the experiment's own."""
        experiments = self.study.experiments
        tables = experiments.stacked.tables
        if inputs is not None or tables.are_empty:
            return supply_for(net, inputs)
        if number is None and not tables.are_alike:
            raise JaxrnError(
                f"The experiments differ in their doses or inputs. Give inputs=, or experiment=, "
                f"one of: {listing(self.study.labels)}."
            )
        return Supply(tables, float(number or 0))

    def predict(
        self,
        ts: Times,
        draws: int,
        number: int | None,
        words: Words,
        method: Method | None = None,
        changes: str | None = None,
        inputs: Inputs = None,
    ) -> Run:
        drawn, paths = self._drawn(draws, number, words)
        if inputs is None:
            net, supply, _ = changed(drawn, self._supply(drawn, number, None), changes)
        else:  # the changes may be what reads the table
            net = changed(drawn, Supply(), changes).net
            supply = supply_for(net, inputs)
        times = checked_times(ts, net.t0, takes_inf=True)
        methods = (
            [method] if method else self.likelihood.simulators(supply.expand(net), times, paths)
        )
        parameters = {} if number is None else self.study.experiments[number].parameters_at(times)
        return replicates(net, times, methods, paths, words, parameters, supply)

    def smooth(
        self, ts: Times, draws: int, number: int, words: Words, changes: str | None = None
    ) -> Run:
        if not self.likelihood.has_intrinsic_noise:
            return self.predict(ts, draws, number, words, changes=changes)
        if self.study.experiments.are_snapshots:
            raise UnsupportedError(
                "Snapshots follow no cell through time, so there is no path to smooth. Use predict "
                "for the paths of new cells."
            )
        drawn, paths = self._drawn(draws, number)
        times = checked_times(ts, drawn.t0, takes_inf=True)
        rng = np.random.default_rng(np.asarray(words))
        experiment = self.study.experiments[number]
        scenario = changed(drawn, self._supply(drawn, number, None), changes)
        expanded = scenario.supply.expand(scenario.net)
        if changes is not None:
            kept_rows = unaffected_rows(drawn, scenario, experiment.rows.times, paths)
            experiment = _heeding(experiment, kept_rows)
            self.likelihood.require_support(expanded, experiment.observations)
        extended, asked = experiment.with_empty_rows(times)
        smoothed = self.likelihood.smooth(expanded, extended, paths, rng)
        raise_if_failed(np.max(smoothed.status), 0, times[-1:])
        states = _with_running_totals(np.array(smoothed.states), extended, expanded)[:, asked]
        kept = np.flatnonzero(np.isfinite(states).all(axis=(1, 2)))
        if not len(kept):
            raise JaxrnError("No particle could explain the data. Raise draws.")
        status = np.zeros(len(kept), np.int32)
        net = lanes_of(expanded, kept)
        whole = Run(times, states[kept], net.species, "smoothing", status, key=words, net=net)
        run = without_hidden_states(whole, lanes_of(scenario.net, kept))
        return measured(run, rng, experiment.parameters_at(times))


def _heeding(experiment: Experiment, kept: Bool[np.ndarray, " row"]) -> Experiment:
    """The experiment with its other rows emptied."""
    rows = experiment.rows
    values = np.where(kept[:, None], rows.values, np.nan)
    return dataclasses.replace(experiment, rows=rows._replace(values=values))


def _with_running_totals(
    states: Float[np.ndarray, "draw time species"], experiment: Experiment, expanded: Network
) -> Float[np.ndarray, "draw time species"]:
    """A filter's counters begin again after each row of data. Add back what they had reached."""
    closes = experiment.rows.closes
    if closes is None:
        return states
    for name in expanded._structure.counters:
        counter = states[..., expanded._structure.index[name]]
        closed = counter * closes
        counter += np.cumsum(closed, axis=1) - closed
    return states
