"""Times a likelihood with its gradient against the likelihood alone, in each mode.

Every rate is differentiated, under `jit`, at the default tolerance. The rounds are interleaved, and
the fastest of each counts. `--memory` instead evaluates what `fit` evaluates, the log posterior and
its gradient, in a process of its own, and gives that process's peak memory.
"""

import json
import time

import jax
import numpy as np
from common import options, process, show, timed

import jaxrn

ROWS = 20
OBSERVED = 3
HORIZON = 10.0
FAST = 1e4  # a stiff network's quickest rates, over its usual ones
# The likelihood, the species, the rates, and whether it is stiff.
CASES = [("ode", 30, 100, False), ("ode", 30, 100, True), ("lna", 30, 30, False)]


def network(species, rates, is_stiff=False):
    """A ring of conversions, and then catalysed and saturating ones between random species."""
    rng, lines = np.random.default_rng(0), []
    for j in range(rates):
        source, helper, target = rng.choice(species, 3, replace=False)
        if j < species:
            lines += [f"X{j} -> X{(j + 1) % species} @ k{j}", f"X{j} = {rng.integers(50, 150)}"]
        elif j % 2:
            lines += [f"X{source} + X{helper} -> X{target} + X{helper} @ k{j} / 100"]
        else:
            lines += [f"X{source} -> X{target} @ k{j} / (1 + X{source} / 100)"]
        pace = FAST if is_stiff and j % 10 == 0 else 1.0
        lines += [f"k{j} = {pace * rng.uniform(0.3, 1.5)}"]
    lines += [f"observe y{i} ~ Normal(X{i + 1}, 5)" for i in range(OBSERVED)]
    return jaxrn.parse("\n".join(lines))


def table(net):
    ts = np.linspace(0, HORIZON, ROWS + 1)[1:]
    run, rng = jaxrn.simulate(net, ts), np.random.default_rng(0)
    return {"time": ts} | {f"y{i}": rng.normal(run[f"X{i + 1}"], 5) for i in range(OBSERVED)}


def compare(likelihood, species, rates, is_stiff, ways, rounds):
    net = network(species, rates, is_stiff)
    data, names = table(net), list(net.params)
    values = np.array([net.params[name] for name in names])

    def function(gradient):
        ode = jaxrn.ODE(solver="stiff" if is_stiff else "explicit", gradient=gradient)
        return lambda values: jaxrn.log_likelihood(
            net.replace(dict(zip(names, values, strict=True))), data, likelihood, ode=ode
        )

    calls = {"value": jax.jit(function("auto"))}
    calls |= {way: jax.jit(jax.value_and_grad(function(way))) for way in ways}
    first = {name: timed(lambda call=call: call(values)) for name, call in calls.items()}
    best = dict.fromkeys(calls, np.inf)
    for _ in range(rounds):
        for name, call in calls.items():
            best[name] = min(best[name], timed(lambda call=call: call(values))[0])
    row = {"Likelihood": likelihood + ", stiff" * is_stiff, "Species": species, "Rates": rates}
    row["Value, ms"] = 1e3 * best["value"]
    row |= {f"Ratio, {way}": best[way] / best["value"] for way in ways}
    row |= {f"Compile {name}, s": seconds for name, (seconds, _) in first.items()}
    if len(ways) > 1:
        one, other = (np.asarray(first[way][1][1]) * values for way in ways[:2])
        row["Difference"] = float(np.max(np.abs(one - other)) / np.max(np.abs(other)))
    return row


def fit_gradient(species):
    from jaxrn._fitting.model import FIT_SETTINGS, Model, prepared
    from jaxrn._likelihoods.table import likelihood_named

    net = network(species, 2 * species, is_stiff=True)
    priors = "\n".join(f"{k} ~ LogNormal({np.log(v)}, 1)" for k, v in net.params.items())
    data, likelihood = jaxrn.read_data(table(net)), likelihood_named("ode", FIT_SETTINGS)
    model, _, _ = prepared(net.extend(priors), data, None, likelihood, None)
    z = np.log(list(net.params.values()))
    gradient = jax.jit(jax.grad(lambda model, z: Model.potential(model, z)[0], argnums=1))
    began = time.perf_counter()
    assert np.all(np.isfinite(found := gradient(model, z))) and np.any(found)
    first = time.perf_counter() - began
    print(json.dumps([len(z), first, timed(lambda: gradient(model, z))[0]]))


def main():
    arguments = options(
        __doc__,
        ways={"nargs": "+", "default": ["adjoint", "forward"], "help": "values of gradient="},
        cases={"nargs": "+", "type": int, "help": "the rows to measure, from 0"},
        memory={"type": int, "metavar": "SPECIES", "help": "measure a fit's gradient instead"},
        child={"type": int, "help": "used by --memory"},
    )
    if arguments.child:
        fit_gradient(arguments.child)
    elif arguments.memory:
        _, peak, printed = process(__file__, "--child", arguments.memory)
        fitted, first, later = json.loads(printed.splitlines()[-1])
        sizes = {"Species": arguments.memory, "Fitted": fitted}
        show([sizes | {"First, s": first, "Later, s": later, "Peak, MB": peak}])
    elif arguments.quick:
        show([compare("ode", 4, 4, False, arguments.ways, rounds=1)])
    else:
        chosen = [CASES[k] for k in arguments.cases or range(len(CASES))]
        show([compare(*case, arguments.ways, rounds=15) for case in chosen])


if __name__ == "__main__":
    main()
