"""`predict_cost`: how long an exact simulation will take, before it is run."""

from typing import NamedTuple

import numpy as np

from .._arrays import Times, key_words
from .._equations.event_count import expected_events
from .._errors import UnsupportedError, require_count
from .._kinetics.counts import JumpProcess
from .._network.network import Network, checked
from .._solve.flow import checked_times, raise_if_failed
from .._threads import Devices, workspace
from . import ensemble
from .kernel import Job
from .ssa import SSA

_FIRST_BUDGET = 1000  # steps
_LEAST_SECONDS = 0.05  # of a timing that can be trusted


class Cost(NamedTuple):
    """The expected events in one path, and the seconds for all paths, compilation aside."""

    events: float
    seconds: float


def _seconds_per_step(job: Job, devices: Devices) -> float:
    """Timed on this machine, on the kernel that `simulate` will then reuse."""
    paths = ensemble.begin(SSA(), devices, job)
    ensemble.stretch(SSA(), devices, job, paths, 0)  # compiles, off the clock
    budget = _FIRST_BUDGET
    while True:
        after, seconds = ensemble.stretch(SSA(), devices, job, paths, budget)
        if seconds > _LEAST_SECONDS or not np.any(after.running):
            return seconds / max(float(np.mean(np.asarray(after.events))), 1.0)
        budget *= 4


def predict_cost(net: Network, ts: Times | float, paths: int = 1) -> Cost:
    """Predict the cost of `simulate(net, ts, "ssa", paths)`.

    The events are the total propensity integrated along the rate equations, so they are a poor
    guide where paths leave those, as when they die out. The time scales a brief real run.
    """
    net = checked(net)
    times = checked_times(np.atleast_1d(ts), net.t0)
    require_count("paths", paths)
    if net._structure.steady is not None:
        raise UnsupportedError(
            "predict_cost does not count the burn-in of 'start steady'. Time a few paths of "
            "simulate instead."
        )
    SSA()._prepare(net, times)
    events, status = expected_events(JumpProcess.of(net).kinetics, times[-1])
    raise_if_failed(status, 0, times[-1:])
    with workspace() as devices:
        values = len(times) * len(net.species)
        plan = ensemble.plan(SSA(), paths, values, None, devices[0].platform, len(devices))
        job = Job(net, times, key_words(0), np.arange(plan.lanes))
        per_step = _seconds_per_step(job, devices[: plan.devices])
    rounds = ensemble.ceil_div(paths, plan.lanes * plan.threads)
    return Cost(float(events), float(events) * per_step * rounds)
