"""Each kind of speed in docs/benchmarks.md, beside another checkout of jaxrn.

Each job runs in a fresh process with no cache, first from one checkout and then from the other.
"""

import json
import sys
import warnings

import numpy as np
from common import HERE, OUTPUT, compile_and_run, large_network, options, process, show


def gradient(net, data, likelihood, calls):
    import jax

    import jaxrn

    value = lambda p: jaxrn.log_likelihood(net.replace(p), data, likelihood, ode=jaxrn.ODE(1e-6))
    looped = jax.jit(lambda points: jax.lax.map(jax.value_and_grad(value), points))
    names = [prior.name for prior in net._structure.priors] or net.params
    values = {**net.params, **net.initial}
    points = {name: np.full(calls, values[name]) for name in names}
    return lambda: looped(points)


def pelts(likelihood):
    import jaxrn
    from jaxrn._cli.fit import demo_data

    net = jaxrn.models.lynx_hare(alpha=0.55, beta=0.028, gamma=0.8, delta=0.024, H=34, L=5.9)
    return gradient(net, jaxrn.read_data(demo_data()), likelihood, 200)


def cells(likelihood):
    import jaxrn

    net = jaxrn.models.brusselator().extend("observe y ~ Normal(A, 0.05)")
    ts = 0.8 * np.arange(1.0, 33.0)
    ys = 1 + 0.5 * np.sin(ts) + np.random.default_rng(0).normal(0, 0.05, (20, len(ts)))
    data = {"experiment": np.repeat(np.arange(20), len(ts)), "t": np.tile(ts, 20), "y": ys.ravel()}
    if likelihood == "particle":
        first = {name: column[: len(ts) // 4] for name, column in data.items()}
        return lambda: jaxrn.log_likelihood(net, first, "particle", key=0, particles=256)
    return gradient(net, data, likelihood, 5)


def paths(model, end, method, count, **keywords):
    import jaxrn

    net = getattr(jaxrn.models, model)() if model else large_network()
    ts = np.linspace(0, end, 21)
    return lambda: jaxrn.simulate(net, ts, method, count, 0, progress=False, **keywords)


def sweep():
    import jax

    import jaxrn

    net = jaxrn.models.birth_contagion_death()
    mapped = jax.jit(jax.vmap(lambda a: jaxrn.oscillation(net.replace(a=a))))
    return lambda: mapped(np.linspace(0.8, 1.2, 30))


JOBS = {
    "demo": None,
    "ode-gradient": lambda: pelts("ode"),
    "lna-gradient": lambda: pelts("lna"),
    "pclna-gradient": lambda: cells("pclna"),
    "particle-filter": lambda: cells("particle"),
    "exact-brusselator": lambda: paths("brusselator", 10, "ssa", 512),
    "exact-one-path": lambda: paths("vilar", 100, "ssa", 1),
    "exact-100-species": lambda: paths(None, 0.1, "ssa", 256),
    "summaries": lambda: paths("brusselator", 0.1, "ssa", 10_000, keep="summary"),
    "pclna-paths": lambda: paths("brusselator", 45, "pclna", 10_000),
    "oscillation-sweep": sweep,
}


def seconds(job, checkout):
    """Those of the first call beyond a later one, and those of the fastest later one."""
    if job == "demo":
        command = ["-P", "-m", "jaxrn", "demo", "--out", OUTPUT]
        return np.nan, process(*command, PYTHONPATH=str(checkout))[0]
    return json.loads(process(__file__, "--job", job, PYTHONPATH=str(checkout))[2])


if sys.argv[1:2] == ["--job"]:
    warnings.simplefilter("ignore")
    run = JOBS[sys.argv[2]]()
    once = lambda: vars(result) if hasattr(result := run(), "__dict__") else result
    print(json.dumps(compile_and_run(once, 7)))
else:
    given = options(
        __doc__,
        other={"default": HERE.parent, "help": "the other checkout's folder"},
        jobs={"nargs": "*", "choices": JOBS, "default": list(JOBS)},
        rounds={"type": int, "default": 3},
    )
    rows = []
    for job in ["exact-one-path"] if given.quick else given.jobs:
        rounds = [
            [seconds(job, checkout) for checkout in (given.other, HERE.parent)]
            for _ in range(1 if given.quick else given.rounds)
        ]
        theirs, ours = np.min(rounds, axis=0)
        first, later = ours / theirs
        rows.append({"job": job, "other, s": theirs[1], "this, s": ours[1], "ratio": later})
        if job != "demo":
            rows[-1] |= {"first use: other, s": theirs[0], "this": ours[0], "its ratio": first}
        print(rows[-1], file=sys.stderr, flush=True)
    show(rows)
