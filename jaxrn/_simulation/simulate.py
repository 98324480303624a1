"""`simulate`: the one entry to every simulation method."""

from typing import Any

import jax
import numpy as np

from .._arrays import Seed, is_traced, key_words
from .._dynamics.flow import checked_times, raise_if_failed
from .._dynamics.rate_equations import warn_if_negative
from .._dynamics.settings import ODE
from .._errors import require_choice, require_count
from .._network.network import Network, checked
from .deterministic import Deterministic
from .kernel import Job, Kernel
from .run import Run

_start = jax.jit(lambda kernel, job: kernel._start(job), static_argnums=0)


def simulate(
    net: Network,
    ts: Any,
    method: Any = "ode",
    paths: int | None = None,
    key: Seed = None,
    *,
    progress: bool = True,
) -> Run:
    """Simulate the network and record it at the times `ts`."""
    net = checked(net, per_path=paths is not None)
    ts = checked_times(ts, net.t0)
    if not isinstance(method, ODE):
        require_choice("method", method, ["ode"])
        method = ODE()
    if paths is not None:
        require_count("paths", paths)
    kernel: Kernel = Deterministic(method)
    result = _start(kernel, Job(net, ts, key_words(0), np.arange(paths or 1)))
    if not is_traced(result):
        result = jax.tree.map(np.asarray, result)
        worst = np.argmax(result.status)
        raise_if_failed(result.status[worst], result.reached[worst], ts)
    warn_if_negative(result.ys, net.species)
    ys, status = (result.ys, result.status) if paths else (result.ys[0], result.status[0])
    return Run(ts, ys, net.species, kernel._name, status, net=net)
