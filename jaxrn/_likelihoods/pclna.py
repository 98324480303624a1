"""`likelihood="pclna"`: the LNA's filter, reading its transitions from tables that series share."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._errors import UnsupportedError
from .._kinetics.long_run import reaches_long_run
from .._language.statements import Observation
from .._network.network import Network
from .._observation.experiment import Experiment, Experiments
from .base import Details, Key
from .lna import LinearNoise
from .phase_filter import filtered, tabulate

_CELLS_PER_TIME = 12
_FEWEST_CELLS = 256


class PhaseCorrected(LinearNoise):
    name = "pclna"
    has_ripples = True
    takes_snapshots = False
    skips_padding = False  # its tables have cells in proportion to the rows

    def require_support(self, net: Network, observations: tuple[Observation, ...]) -> None:
        if net._structure.depends_on_time or net._structure.events:
            raise UnsupportedError(
                "The 'pclna' likelihood takes no events, inputs or rates that depend on time. Use "
                "likelihood='lna'."
            )
        if net._structure.counters:
            raise UnsupportedError(
                f"The 'pclna' likelihood follows one path from the start, which "
                f"'{net._structure.counters[0]}' leaves at every row. Use likelihood='lna'."
            )
        if net._structure.steady is not None or reaches_long_run(net._structure):
            raise UnsupportedError(
                "The 'pclna' likelihood follows one path from a known start, so it takes neither "
                "'start steady' nor a time of inf. Use likelihood='lna'."
            )
        super().require_support(net, observations)

    def components(self, net: Network) -> int:
        return 0

    def details(self, net: Network, experiments: Experiments, key: Key) -> Details:
        times = experiments.rows.times
        cells = max(_CELLS_PER_TIME * times.shape[1], _FEWEST_CELLS)
        is_own = experiments.settings == jnp.arange(len(experiments.examples))[:, None]
        ends = jnp.max(jnp.where(is_own, times[:, -1], -np.inf), axis=1)
        tables, reports, roughness = experiments.one_of_each_setting().map(
            lambda started, _, end: tabulate(self.ode, started, end, cells), net, ends
        )

        def one(started: Network, experiment: Experiment, setting: Int[Array, ""]) -> Details:
            terms, means, strain = filtered(started, experiment, tables, setting)
            report = jax.tree.map(lambda field: field[setting], reports)
            report = report._replace(reached=jnp.full_like(report.reached, len(terms)))
            return Details.of(
                started, terms, means, report, jnp.maximum(roughness[setting], strain)
            )

        return experiments.map(one, net, experiments.settings)

    def doubt_message(self) -> str:
        return (
            "The 'pclna' likelihood is inaccurate here: the data stray far from the path of the "
            "rate equations, or are too sparse for its tables. Use likelihood='lna'."
        )
