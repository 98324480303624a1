"""Our step loop beside diffeqsolve, and our stiff solver beside Kvaerno5, at equal error.

We solve at rtol=1e-6. diffrax then gets whichever rtol and atol, from a grid, match our error in
the fewest steps. The error is the largest over all outputs, as a share of each species' peak. A
gradient is the derivative of every output in the logarithms of the first four parameters.

With restarts, the state moves a tenth of the way back to its start at each output, as a filter or
a dose would move it. diffrax then solves each interval, and carries its mean step to the next.
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from common import options, show, timed

import jaxrn  # its XLA flag for small loops then holds for both sides
from jaxrn._equations.rate_equations import RATE_EQUATIONS
from jaxrn._kinetics.kinetics import Kinetics
from jaxrn._solve.flow import solve

RTOL = 1e-6
LEAST_ERROR = 1e-7  # asked of diffrax: with dense outputs, our error is far below what we ask
PARAMETERS = 4
CALLS = 10
TIGHT = (1e-10, 1e-15)  # the reference's rtol and atol
RTOLS = 10 ** -np.arange(4, 9.1, 0.125)
ATOL_SHARES = (1.0, 1e-3, 1e-6)  # of rtol
ROBERTSON = (
    "A -> B @ k1; 2 B -> B + C @ k2; B + C -> A + C @ k3; A = 1; k1 = 0.04; k2 = 3e7; k3 = 1e4"
)
RIVALS = {"explicit": diffrax.Tsit5(), "stiff": diffrax.Kvaerno5()}
CASES = [  # name, network, duration, outputs, solver, whether it restarts
    ("Lynx and hare", jaxrn.models.lynx_hare(), 20, 20, "explicit", False),
    ("Lynx and hare", jaxrn.models.lynx_hare(), 20, 20, "explicit", True),
    ("Robertson", jaxrn.parse(ROBERTSON), 1e4, 20, "stiff", False),
    ("Brusselator", jaxrn.models.brusselator(), 50, 100, "explicit", False),
    ("Brusselator", jaxrn.models.brusselator(), 50, 2000, "explicit", False),
]


def programs(net, ts, solver, restarts):
    """Ours and theirs, from the logarithms of factors on the parameters to (states, steps)."""
    names = [name for name in net.params if name in net._structure.kinetic_inputs][:PARAMETERS]
    start, t0 = jnp.array(list(net.initial.values())), float(net.t0)
    ode = jaxrn.ODE(RTOL, solver=solver)

    def scaled(logs):
        return net.replace({n: net.params[n] * jnp.exp(logs[i]) for i, n in enumerate(names)})

    def restarted(y):
        return y + (start - y) / 10

    def diffeqsolve(logs, tolerances, span, first_step, y, saveat):
        return diffrax.diffeqsolve(
            scaled(logs).ode_term(),
            RIVALS[solver],
            *span,
            first_step,
            y,
            saveat=saveat,
            stepsize_controller=diffrax.PIDController(*tolerances),
            adjoint=diffrax.ForwardMode(),
            max_steps=100_000,
            throw=False,
        )

    def ours(logs, _):
        flow = RATE_EQUATIONS
        if restarts:
            flow = flow._replace(visit=lambda kinetics, row, t, y, _: (restarted(y), y))
        states, report = solve(flow, ode, Kinetics.of(scaled(logs)), ts)
        return states, report.steps

    def theirs(logs, tolerances):
        solved = diffeqsolve(logs, tolerances, (t0, ts[-1]), None, start, diffrax.SaveAt(ts=ts))
        return solved.ys, solved.stats["num_steps"]

    def theirs_by_interval(logs, tolerances):
        def interval(carry, span):
            y, step = carry
            solved = diffeqsolve(logs, tolerances, span, step, y, diffrax.SaveAt(t1=True))
            mean_step = (span[1] - span[0]) / solved.stats["num_accepted_steps"]
            y = solved.ys[0]
            return (restarted(y), mean_step), (y, solved.stats["num_steps"])

        spans = (np.append(t0, ts[:-1]), ts)
        _, (states, steps) = jax.lax.scan(interval, (start, (ts[0] - t0) / 10), spans)
        return states, steps.sum()

    return ours, theirs_by_interval if restarts else theirs, np.zeros(len(names))


def in_a_loop(program):
    """`calls` runs in one compiled loop, as a sampler makes them. Returns the last."""

    @jax.jit
    def looped(calls, logs, tolerances):
        def once(i, _):
            return program(logs + 1e-300 * i, tolerances)  # depends on i, so it is not hoisted

        shapes = jax.eval_shape(once, 0, None)
        blank = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
        return jax.lax.fori_loop(0, calls, once, blank)

    return looped


def compare(ours, theirs, point, rounds):
    ours, theirs = in_a_loop(jax.jit(ours)), in_a_loop(jax.jit(theirs))
    our_compiling, (our_outputs, _) = timed(lambda: ours(1, point, TIGHT))
    their_compiling, _ = timed(lambda: theirs(1, point, (RTOL, RTOL)))
    reference = np.asarray(theirs(1, point, TIGHT)[0])
    others = (0, *range(2, reference.ndim))
    peaks = np.abs(reference).max(axis=others, keepdims=True)

    def error(outputs):
        return np.max(np.abs(np.asarray(outputs) - reference) / np.where(peaks > 0, peaks, 1))

    target = max(error(our_outputs), LEAST_ERROR)
    matches = []
    for share in ATOL_SHARES:
        for rtol in RTOLS:
            tolerances = (float(rtol), float(share * rtol))
            outputs, steps = theirs(1, point, tolerances)
            if error(outputs) <= target:
                matches.append((int(steps), tolerances, error(outputs)))
                break
    _, tolerances, reached = min(matches)
    # Turn and turn about, so that a busy moment on the machine falls on both.
    seconds = [
        [timed(lambda f=f: f(CALLS, point, tolerances))[0] / CALLS for f in (ours, theirs)]
        for _ in range(rounds)
    ]
    our_time, their_time = np.median(seconds, axis=0)
    return {
        "our error": error(our_outputs),
        "their error": reached,
        "their rtol": tolerances[0],
        "our µs": 1e6 * our_time,
        "their µs": 1e6 * their_time,
        "times faster": their_time / our_time,
        "our compile s": our_compiling,
        "their compile s": their_compiling,
    }


quick = options(__doc__).quick
rows = []
for name, net, duration, outputs, solver, restarts in CASES[1:2] if quick else CASES:
    ts = net.t0 + np.linspace(0, duration, outputs + 1)[1:]
    ours, theirs, point = programs(net, ts, solver, restarts)
    tasks = {"value": (ours, theirs)}
    if not quick:
        tasks["gradient"] = (jax.jacfwd(ours, has_aux=True), jax.jacfwd(theirs, has_aux=True))
    for task, pair in tasks.items():
        setting = {"model": name, "outputs": outputs, "restarts": restarts, "solver": solver}
        rows.append(setting | {"task": task} | compare(*pair, point, 1 if quick else 9))
show(rows)
