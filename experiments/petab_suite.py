"""PEtab's test suite and benchmark problems, read as they are.

--data is a folder with suite/v1.0.0/NNNN, suite/v2.0.0/NNNN and benchmarks/NAME, from PEtab's test
suite and its benchmark collection. Without it, the manual's example stands in.

A case passes if its log likelihood, its simulation table and any log prior are within its own
tolerances. A benchmark's log likelihood is compared with AMICI's, or where we have none with the
one that the petab library computes from the problem's simulation table. With --gradients, slopes
along random directions in the logs of the estimated values are compared with central differences.
"""

import tempfile
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import petab.v1
import yaml
from common import options, petab_example, show

import jaxrn
from jaxrn._fitting.priors import distribution_of

# AMICI 1.1's log likelihoods at the nominal values. The last five are from its own tests.
AMICI = {
    "Boehm": -138.22200,
    "Elowitz": 63.20275,
    "Sneyd": 319.79178,
    "Fujita": 53.08377,
    "Raia": -346.08978,
    "Bachmann": 418.40573,
    "Lucarelli": -1681.60598,
    "Brannmark": -141.88911,
    "Zheng": 278.33353,
    "Fiedler": 58.58390,
    "Chen": -115700.12,
    "Smith": -888198.44,
}
TIGHT = jaxrn.ODE(rtol=1e-10, solver="stiff")
STEPS = (1e-4, 1e-5)


def case(folder):
    problem = folder / f"_{folder.name}.yaml"
    solution = yaml.safe_load((folder / f"_{folder.name}_solution.yaml").read_text("utf-8"))
    net, data = jaxrn.load_petab(problem)
    error = abs(float(jaxrn.log_likelihood(net, data)) - solution["llh"])
    passes = error <= solution["tol_llh"] and jaxrn.parse(net.to_text()).to_text() == net.to_text()
    with tempfile.TemporaryDirectory() as out:
        ours = pd.read_csv(jaxrn.save_petab(net, problem, out)[1], sep="\t")
    theirs = pd.concat(
        pd.read_csv(folder / name, sep="\t") for name in solution["simulation_files"]
    )
    gap = np.max(np.abs(ours["simulation"].to_numpy() - theirs["simulation"].to_numpy()))
    passes &= gap <= solution["tol_simulations"]
    for prior in net._structure.priors if "log_prior" in solution else ():
        density = distribution_of(prior, net).log_prob(net.params[prior.name])
        passes &= abs(density - solution["log_prior"][prior.name]) < 1e-12
    return {
        "format": folder.parent.name,
        "case": folder.name,
        "log likelihood's error": error,
        "simulations' error": gap,
        "passes": bool(passes),
    }


def from_simulation_table(problem):
    tables = sorted(problem.parent.glob("simulat*.tsv"))
    if not tables:
        return np.nan
    read = petab.v1.Problem.from_yaml(problem)
    simulations = petab.v1.get_simulation_df(tables[0])
    simulations = simulations.rename(columns={"measurement": "simulation"})
    return petab.v1.calculate_llh(
        read.measurement_df, simulations, read.observable_df, read.parameter_df
    )


def gradient_error(net, data, directions=2):
    """The largest error of a slope, as a share of the gradient's length. It is taken a little way
    from the nominal values, which are often an optimum."""
    names = [prior.name for prior in net._structure.priors]
    nominal = np.array([net.params[name] for name in names])
    rng = np.random.default_rng(0)

    def at(logs):
        values = dict(zip(names, nominal * jnp.exp(logs), strict=True))
        return jaxrn.log_likelihood(net.replace(values), data, ode=TIGHT)

    both = jax.jit(jax.value_and_grad(at))
    centre = 0.02 * rng.normal(size=len(names))
    gradient = np.asarray(both(centre)[1])
    errors = []
    for direction in rng.normal(size=(directions, len(names))):
        slopes = [
            (both(centre + step * direction)[0] - both(centre - step * direction)[0]) / (2 * step)
            for step in STEPS
        ]
        errors.append(min(abs(slope - gradient @ direction) for slope in slopes))
    return float(np.max(errors) / np.linalg.norm(gradient))


def benchmark(problem, with_value, with_gradient):
    name = problem.stem.partition("_")[0]
    net, data = jaxrn.load_petab(problem)
    row = {"problem": name, "species": len(net.species), "estimated": len(net._structure.priors)}
    if with_value:
        value = float(jaxrn.log_likelihood(net, data))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            reference = AMICI.get(name) or from_simulation_table(problem)
        row["log likelihood"] = f"{value:.6f}"
        row["reference"] = f"{reference:.6f}"
        row["from"] = "AMICI" if name in AMICI else "its table"
        row["relative error"] = abs(value / reference - 1)
    if with_gradient:
        row["gradient's error"] = gradient_error(net, data)
    return row


def main():
    given = options(
        __doc__,
        data={"type": Path},
        only={"nargs": "+", "default": [""], "help": "v1, v2, or the start of a benchmark's name"},
        gradients={"choices": ["no", "too", "only"], "default": "no"},
    )
    warnings.simplefilter("error", jaxrn.JaxrnWarning)
    # Smith's rates have thresholds on the state. The differences show whether that matters.
    warnings.filterwarnings("default", "If a rate jumps", jaxrn.JaxrnWarning)
    if given.data is None or given.quick:
        with tempfile.TemporaryDirectory() as folder:
            return show([benchmark(petab_example(folder), True, given.gradients != "no")])
    chosen = tuple(given.only)
    folders = sorted(given.data.glob("suite/v*/[0-9]*"))
    if cases := [case(folder) for folder in folders if folder.parent.name.startswith(chosen)]:
        show(cases)
        print(f"{sum(row['passes'] for row in cases)} of {len(cases)} cases pass.\n")
    rows = []
    for problem in sorted(given.data.glob("benchmarks/*/*.yaml")):
        if problem.stem.startswith(chosen):
            rows.append(benchmark(problem, given.gradients != "only", given.gradients != "no"))
            print(*rows[-1].values(), flush=True)
            jax.clear_caches()
    if rows:
        show(rows)


if __name__ == "__main__":
    main()
