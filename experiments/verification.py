"""`fit.verify()` against exact posteriors, on simulated data fitted under "lna" and "ode".

The exact posteriors use none of jaxrn: SciPy's matrix exponential and the forward algorithm, on a
grid over the logarithms of the rates.
"""

import collections
import itertools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from common import measurements, options, show, timed
from scipy import linalg, special, stats

import jaxrn

MOST_SHIFT = 0.2  # in exact sd
MOST_WIDTH_ERROR = 0.2
GRID_REACH = 4.8  # prior sds to each side


class Case(NamedTuple):
    text: str
    priors: dict[str, tuple[float, float]]  # the median, and the sd of the logarithm
    grid: int  # points along each rate
    step: float
    rows: int
    states: list[tuple[int, ...]]  # the first is the start
    moves: Callable  # from a state and the rates, to pairs of a new state and a propensity
    log_noise: Callable  # of a measurement, given an array of states

    @property
    def net(self):
        priors = (f"{k} ~ LogNormal(log({m}), {sd})" for k, (m, sd) in self.priors.items())
        return jaxrn.parse("\n".join([self.text, *priors]))

    @property
    def times(self):
        return self.step * np.arange(1, self.rows + 1)


CASES = {
    "immigration and death": Case(
        "0 -> X @ a; X -> 0 @ b; X = 0; observe y ~ Normal(X, 1)",
        {"a": (4, 0.5), "b": (0.5, 0.5)},
        grid=48,
        step=1.0,
        rows=20,
        states=[(x,) for x in range(90)],
        moves=lambda x, a, b: [((x + 1,), a), ((x - 1,), b * x)],
        log_noise=lambda y, states: stats.norm.logpdf(y, states[:, 0], 1),
    ),
    "an outbreak among 24": Case(
        "S + I -> 2 I @ beta; I -> 0 @ mu; S = 20; I = 4; observe y ~ Poisson(I + 0.1)",
        {"beta": (0.06, 0.5), "mu": (0.35, 0.5)},
        grid=40,
        step=1.0,
        rows=14,
        states=[(20, 4)] + [(s, i) for s in range(21) for i in range(25 - s) if (s, i) != (20, 4)],
        moves=lambda s, i, beta, mu: [((s - 1, i + 1), beta * s * i), ((s, i - 1), mu * i)],
        log_noise=lambda y, states: stats.poisson.logpmf(y, states[:, 1] + 0.1),
    ),
    "a bursting gene": Case(
        "Off <-> On @ on, off; On -> On + M @ make; M -> 0 @ 1; Off = 1; observe y ~ Normal(M, 1)",
        {"on": (0.6, 0.5), "off": (0.8, 0.5), "make": (10, 0.3)},
        grid=22,
        step=0.5,
        rows=30,
        states=[(gene, m) for gene in (0, 1) for m in range(45)],
        moves=lambda gene, m, on, off, make: [
            ((1 - gene, m), off if gene else on),
            ((gene, m + 1), make * gene),
            ((gene, m - 1), m),
        ],
        log_noise=lambda y, states: stats.norm.logpdf(y, states[:, 1], 1),
    ),
}


def generator(case, rates):
    number = {state: i for i, state in enumerate(case.states)}
    matrix = np.zeros((len(number), len(number)))
    for state, i in number.items():
        for target, propensity in case.moves(*state, *rates):
            matrix[i, i] -= propensity
            if target in number:
                matrix[i, number[target]] += propensity
    return matrix


def exact_posteriors(case, series):
    """The mean and sd of each rate, for each series of measurements."""
    states = np.array(case.states)
    chances = np.exp([[case.log_noise(y, states) for y in row] for row in np.transpose(series)])
    standard = np.linspace(-GRID_REACH, GRID_REACH, case.grid)
    points = np.array(list(itertools.product(standard, repeat=len(case.priors))))
    points = points[np.linalg.norm(points, axis=1) <= 1.2 * GRID_REACH]
    medians, sds = np.transpose(list(case.priors.values()))
    rates = medians * np.exp(sds * points)
    # The generator is linear in the rates.
    fixed = generator(case, np.zeros(len(medians)))
    slopes = np.array([generator(case, unit) - fixed for unit in np.eye(len(medians))])
    likelihoods = []
    for point in rates:
        transition = linalg.expm(case.step * (fixed + np.tensordot(point, slopes, 1)))
        forward = np.eye(len(states))[[0] * len(series)]
        for chance in chances:
            forward = forward @ transition * chance
        likelihoods.append(forward.sum(axis=1))
    logs = np.log(np.maximum(likelihoods, np.finfo(float).tiny))
    weights = special.softmax(logs - np.sum(points**2, axis=1, keepdims=True) / 2, axis=0).T
    means = weights @ rates
    return means, np.sqrt(weights @ rates**2 - means**2)


def errors(fit, names, mean, sd):
    """The largest error of a mean, in exact sd, and the largest relative error of an sd."""
    draws = np.array([fit.samples[name].ravel() for name in names])
    shifts = (draws.mean(axis=1) - mean) / sd
    return np.abs(shifts).max(), np.abs(draws.std(axis=1) / sd - 1).max()


def simulated(case, count):
    """Each data set has its own rates, from the prior."""
    rng = np.random.default_rng(len(case.states))
    for key in range(count):
        rates = {name: m * np.exp(sd * rng.normal()) for name, (m, sd) in case.priors.items()}
        yield measurements(case.net.replace(rates), case.times, key)


def trials(case, count, exact, likelihoods, **settings):
    tables = list(simulated(case, count))
    means, sds = exact_posteriors(case, [np.asarray(table["y"]) for table in tables])
    for likelihood in likelihoods:
        for key, (table, mean, sd) in enumerate(zip(tables, means, sds, strict=True)):
            fit = jaxrn.fit(case.net, table, likelihood, key=key, progress=False, **settings)
            seconds, check = timed(lambda fit=fit: fit.verify(likelihood=exact, progress=False))
            before = errors(fit, case.priors, mean, sd)
            after = errors(check.corrected, case.priors, mean, sd)
            yield likelihood, (check.reliable, *before, *after, seconds)


def row(name, likelihood, results):
    reliable, shift, width, new_shift, new_width, seconds = np.transpose(results)
    trusted = reliable.astype(bool)
    is_wrong = (new_shift > MOST_SHIFT) | (new_width > MOST_WIDTH_ERROR)
    return {
        "model": name,
        "fit": likelihood,
        "reliable": f"{trusted.sum()} of {len(results)}",
        "reliable but wrong": int(np.sum(trusted & is_wrong)),
        "fit's worst mean, sd": f"{shift.max():.2f}, {width.max():.0%}",
        "corrected": f"{new_shift[trusted].max(initial=0):.2f}, "
        f"{new_width[trusted].max(initial=0):.0%}",
        "median seconds": float(np.median(seconds)),
    }


if __name__ == "__main__":
    given = options(
        __doc__,
        exact={"choices": ["master", "particle"], "help": "instead of verify's own choice"},
        sets={"type": int, "default": 10, "help": "data sets for each model"},
    )
    warnings.simplefilter("ignore", jaxrn.JaxrnWarning)  # small counts are the point
    cases = CASES
    settings = {"count": given.sets, "likelihoods": ["lna", "ode"], "chains": 2, "warmup": 500}
    if given.quick:
        cases = {name: CASES[name]._replace(grid=5, rows=3) for name in list(CASES)[:1]}
        settings = {"count": 1, "likelihoods": ["ode"], "method": "map", "starts": 2}
    rows = []
    for name, case in cases.items():
        results = collections.defaultdict(list)
        for likelihood, result in trials(case, exact=given.exact, **settings):
            results[likelihood].append(result)
        rows += [row(name, *pair) for pair in results.items()]
    show(rows)
