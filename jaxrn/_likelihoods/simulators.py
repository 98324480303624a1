"""Which simulator predicts for a fit with intrinsic noise: exact paths, unless they are slow."""

import jax
import numpy as np
from jaxtyping import Float

from .._errors import JaxrnError
from .._kinetics.counts import JumpProcess
from .._kinetics.long_run import ready_for
from .._network.network import Network
from .._simulation.burn_in import after_last_change, before_start, times_to_run
from .._simulation.kernel import Kernel
from .._simulation.langevin import CLE
from .._simulation.linear_noise import LNA
from .._simulation.simulate import simulate
from .._simulation.ssa import SSA
from .._simulation.tau_leap import TauLeap
from .._solve.settings import ODE
from .small_counts import influential_species

_AFFORDABLE_EVENTS = 2e8  # over all paths: a few seconds
_MOST_EVENTS = 1e7  # in one exact path
_MOST_STEPS = 1e5  # in one path of an approximate method
_MANY = 50  # individuals, above which Langevin paths hold
_PILOT_TIMES = 256
_PILOT_RTOL = 1e-4

JUMP_METHODS = (SSA(max_events=_MOST_EVENTS), TauLeap(max_steps=10 * _MOST_STEPS))


def _typical(net: Network) -> Network:
    return jax.tree.map(lambda leaf: np.asarray(np.median(leaf)), net)


def _expected_events(
    net: Network, times: Float[np.ndarray, " time"], counts: Float[np.ndarray, "time species"]
) -> float:
    with np.errstate(all="ignore"):
        propensities = JumpProcess.of(net).propensities(times, list(counts.T))
    total = sum(np.broadcast_to(np.abs(each), times.shape) for each in propensities)
    return float(np.trapezoid(total, times))


def suited_to_counts(
    net: Network, ts: Float[np.ndarray, " time"], paths: int, ode: ODE
) -> list[Kernel]:
    """Simulators in the order to try them, judged on the rate equations at the median draw."""
    typical = _typical(net)
    ready = ready_for(typical, ts)
    finite = times_to_run(ready, ts)
    end = ts[-1] if finite is None else finite[-1]
    times = np.linspace(typical.t0, float(end), _PILOT_TIMES)
    asked = times if finite is None else np.append(times, np.inf)
    try:
        counts = np.asarray(simulate(typical, asked, ODE(_PILOT_RTOL, solver=ode.solver)).counts)
    except JaxrnError:
        return [*JUMP_METHODS, LNA(ode)]
    events = _expected_events(typical, times, counts[: len(times)])
    if typical._structure.steady is not None:
        events += float(before_start(typical).events)
    if finite is not None:
        events += float(after_last_change(ready, end).events)
    exact: list[Kernel] = [JUMP_METHODS[0]] if events * paths < _AFFORDABLE_EVENTS else []
    watched = counts[:, influential_species(net._structure)]
    if np.any((watched > 0) & (watched < _MANY)):
        return [*exact, TauLeap(max_steps=_MOST_STEPS), LNA(ode)]
    return [*exact, CLE(max_steps=_MOST_STEPS), LNA(ode)]
