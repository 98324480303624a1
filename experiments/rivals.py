"""Other exact simulators, each given a jaxrn network and every core. Install the `bench` extra.

Each function returns the seconds to build or compile, the seconds to run, and the final counts.
"""

import multiprocessing
import os
import time
import timeit

import numpy as np

from jaxrn._kinetics.counts import JumpProcess
from jaxrn._language.expression import Name, Number, call, substitute
from jaxrn._language.operations import evaluate
from jaxrn._network.printing import expression_text

CORES = os.cpu_count()


def _expanded(net, expression):
    """The expression in counts, with every parameter and `let` written out."""
    names = {name: Number(float(value)) for name, value in net.params.items()}
    names |= {s: call("*", Name(s), Number(1 / float(net.size))) for s in net.species}
    for let in net._structure.lets:
        names[let.name] = substitute(let.expression, names)
    return substitute(expression, names)


def described(net):
    """The starting counts, and each reaction as (reactants, products, constant or formula).

    Laws are given as mass action wherever they can be, since that is each rival's fast path. That
    turns the Brusselator's A² into A(A − 1), which changes its rate by one part in a thousand.
    """
    structure, reactions = net._structure, []
    for channel in structure.channels:
        left = [s for s, count in channel.reactants for _ in range(int(count))]
        right = [
            s for s, count in channel.products for _ in range(int(evaluate(count, net._values)))
        ]
        scale = float(net.size) ** (1 - len(left))
        if structure.is_constant(channel.law):
            rate = float(evaluate(channel.law, net._values)) * scale
        elif not channel.mass_action:
            rate = (
                float(evaluate(channel.law, net._values | dict.fromkeys(net.species, 1.0))) * scale
            )
        else:
            rate = expression_text(
                call("*", Number(scale), _expanded(net, channel.law), *map(Name, left))
            )
        reactions.append((left, right, rate))
    return dict(zip(net.species, map(int, JumpProcess.of(net).start), strict=True)), reactions


def _rebop(start, reactions, end, seeds):
    import rebop

    began, system = time.perf_counter(), rebop.Gillespie()
    for left, right, rate in reactions:
        system.add_reaction(rate, left, right)
    built = time.perf_counter()

    def trial(sparse):
        run = lambda: system.run(start, tmax=end / 20, nb_steps=1, rng=0, sparse=sparse)
        return min(timeit.repeat(run, number=1, repeat=3))

    sparse, ready = min((False, True), key=trial), time.perf_counter()  # whichever form is faster
    runs = [
        system.run(start, tmax=end, nb_steps=100, rng=int(seed), sparse=sparse) for seed in seeds
    ]
    return (
        built - began,
        time.perf_counter() - ready,
        [[int(run[s][-1]) for s in start] for run in runs],
    )


def _gillespy(start, reactions, end, seeds):
    import sys
    from collections import Counter

    import gillespy2

    os.environ["PATH"] = (
        os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]
    )  # for scons
    began, model = time.perf_counter(), gillespy2.Model()
    model.add_species(
        [gillespy2.Species(name=s, initial_value=n, mode="discrete") for s, n in start.items()]
    )
    for j, (left, right, rate) in enumerate(reactions):
        factors = [f"({s} - {left[:i].count(s)})" for i, s in enumerate(left)]
        formula = rate if isinstance(rate, str) else " * ".join([repr(rate), *factors])
        sides = {"reactants": dict(Counter(left)), "products": dict(Counter(right))}
        model.add_reaction(gillespy2.Reaction(name=f"r{j}", propensity_function=formula, **sides))
    model.timespan(np.linspace(0, end, 101))
    solver = gillespy2.SSACSolver(model=model)
    built = time.perf_counter()
    runs = model.run(solver=solver, number_of_trajectories=len(seeds), seed=int(seeds[0]) + 1)
    return built - began, time.perf_counter() - built, [[run[s][-1] for s in start] for run in runs]


def _jsmfsb(start, reactions, end, seeds):
    import jax
    import jax.numpy as jnp
    import jsmfsb

    if any(isinstance(rate, str) for _, _, rate in reactions):
        return np.nan, np.nan, [[np.nan] * len(start)]
    names = list(start)
    pre, post = (
        np.array([[r[side].count(s) for s in names] for r in reactions]) for side in (0, 1)
    )

    def hazards(x, t):
        def one(left, rate):
            for i, s in enumerate(left):
                rate = rate * (x[names.index(s)] - left[:i].count(s))
            return rate

        return jnp.array([one(left, rate) for left, _, rate in reactions], float)

    first = jnp.array(list(start.values()), float)
    step = jsmfsb.Spn(names, list(range(len(reactions))), pre, post, hazards, first).step_gillespie(
        max_haz=1e12
    )

    def path(key):
        advance = lambda x, key: (step(key, x, 0.0, end / 100),) * 2
        return jax.lax.scan(advance, first, jax.random.split(key, 100))[1]

    keys = jax.random.split(jax.random.key(int(seeds[0])), len(seeds))
    began = time.perf_counter()
    compiled = jax.jit(jax.vmap(path)).lower(keys).compile()
    built = time.perf_counter()
    finals = np.asarray(compiled(keys))[:, -1]
    return built - began, time.perf_counter() - built, finals


RIVALS = {"rebop": _rebop, "GillesPy2": _gillespy, "jsmfsb": _jsmfsb}


def run(rival, net, end, paths, repeats=1):
    """The fastest repeat, with a process for each core, whose start is not counted."""
    shares = np.array_split(np.arange(paths), min(paths, CORES))
    tasks = [(*described(net), end, seeds) for seeds in shares]

    def attempt(pool):
        building, running, finals = zip(*pool.starmap(RIVALS[rival], tasks), strict=True)
        return max(building), max(running), np.concatenate(finals)

    with multiprocessing.get_context("spawn").Pool(len(shares)) as pool:
        return min((attempt(pool) for _ in range(repeats)), key=lambda result: result[1])
