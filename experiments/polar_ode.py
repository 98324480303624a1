"""The polar ODE's published figures and phase portraits, and a vmapped sweep beside SciPy."""

import itertools
import time

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import compile_and_run, options, save, show
from scipy.integrate import solve_ivp

import jaxrn
from jaxrn import models

CONTAGION, EPIDEMIC = (
    models.birth_contagion_death(),
    models.epidemic().extend("let flux = size * beta * S * I"),
)
BRUSSELATORS = {
    f"Brusselator, size {size}, b = {b}": models.brusselator(size=size, b=b, A=1, B=1)
    for size, b in ((100, 1.5), (30, 2.5), (300, 2.5))
}


def figures():
    """Each as (name, ours, the paper's, recomputed with SciPy), in individuals."""
    contagion, epidemic = jaxrn.oscillation(CONTAGION), jaxrn.oscillation(EPIDEMIC)
    yield (
        "contagion: radius, frequency",
        [1e4 * contagion.radius, contagion.frequency],
        "180.1, 0.535",
        [180.4, 0.5349],
    )
    yield (
        "epidemic: radius, frequency",
        [5e3 * epidemic.radius, epidemic.frequency],
        "136, 0.352",
        [136.0, 0.3511],
    )
    yield "epidemic: radius range", 5e3 * epidemic.radius_range, "86.1, 182.5", [86.1, 182.3]
    yield "epidemic: angular speed", epidemic.speed_range, "1.087, 3.875", [1.084, 3.897]
    yield "epidemic: S", 5e3 * epidemic.ranges["S"], "3831, 4186", [3831.5, 4180.8]
    yield "epidemic: I", 5e3 * epidemic.ranges["I"], "411, 603", [411.3, 603.0]
    yield "epidemic: amplitude of contagion", [np.ptp(epidemic.ranges["flux"]) / 2], "743", [743.2]
    path = jaxrn.polar(models.predator_prey(), [0.6])
    yield "predator and prey: radius, angle", [path.radius[0], path.angle[0]], "", [470.70, 18.868]
    recomputed = [(33.14, 0.1621), (32.53, 0.1543), (294.2, 0.1526)]
    for (name, net), expected in zip(BRUSSELATORS.items(), recomputed, strict=True):
        cycle = jaxrn.oscillation(net)
        yield f"{name}: radius, frequency", [net.size * cycle.radius, cycle.frequency], "", expected


def portraits():
    cases = {
        "birth, contagion, death": (CONTAGION, 25),
        "epidemic": (EPIDEMIC.replace(S=0.816, I=0.1), 25),
        "predator and prey": (models.predator_prey(), 0.6),
    }
    figure, axes = plt.subplots(2, 3, figsize=(13, 7.5), layout="constrained")
    for ax, (name, (net, end)) in zip(
        axes.flat, (cases | {n: (net, 60) for n, net in BRUSSELATORS.items()}).items(), strict=True
    ):
        ts = np.linspace(0, end, 3000)
        ax.plot(*jaxrn.simulate(net, ts).ys.T, color="#0072B2", linewidth=1, label="rate equations")
        jaxrn.polar(net, ts).plot(ax=ax).set_title(name)
    save(figure, "polar_portraits.png")


def by_scipy(a):
    """Radius and frequency for birth_contagion_death, running turn by turn until they settle."""
    centre, jumps = np.array([1e4, 1e3 * a]), np.array([[1, 0], [-1, 1], [0, -1]])

    def field(t, y):
        offset = y[0] * np.array([np.cos(y[1]), np.sin(y[1])])
        (s, i), after = centre + offset, offset + jumps
        rates = np.array([1e4 * a, 1e-3 * s * i, 10 * i])
        turns = np.arctan2(offset[0] * after[:, 1] - offset[1] * after[:, 0], after @ offset)
        return rates @ (np.hypot(*after.T) - y[0]), rates @ turns, y[0]

    turned = lambda t, y: y[1] - 2 * np.pi
    turned.terminal, radius = True, 200.0
    while True:
        solved = solve_ivp(
            field, (0, 100), [radius, 0, 0], "DOP853", events=turned, rtol=1e-8, atol=1e-8
        )
        radius, previous = solved.y[0, -1], radius
        if abs(radius / previous - 1) < 1e-6:
            return solved.y[2, -1] / solved.t[-1] / 1e4, 1 / solved.t[-1]


def published(quick):
    text = lambda values: ", ".join(f"{float(value):.5g}" for value in values)
    rows = [
        {
            "figure": name,
            "ours": text(ours),
            "paper": paper,
            "recomputed": text(expected),
            "off by, %": 100 * np.max(np.abs(np.array(ours) / np.array(expected) - 1)),
        }
        for name, ours, paper, expected in itertools.islice(figures(), 1 if quick else None)
    ]
    show(rows)
    if not quick:
        portraits()


def speed(quick):
    values = np.linspace(0.8, 1.2, 2 if quick else 1000)
    sweep = jax.jit(jax.vmap(lambda a: jaxrn.oscillation(CONTAGION.replace(a=a))))
    compiling, seconds = compile_and_run(lambda: sweep(values), 2)
    began, theirs = time.perf_counter(), np.array([by_scipy(a) for a in values[::10]])
    looping, ours = (time.perf_counter() - began) * len(values) / len(theirs), sweep(values)
    error = np.abs(np.array([ours.radius, ours.frequency]).T[::10] / theirs - 1).max()
    show(
        [
            {
                "values": len(values),
                "vmapped s": seconds,
                "compile s": compiling,
                "SciPy s, from every tenth": looping,
                "ratio": looping / seconds,
                "largest relative difference": error,
            }
        ]
    )


given = options(__doc__, speed={"action": "store_true", "help": "time the sweep instead"})
(speed if given.speed else published)(given.quick)
