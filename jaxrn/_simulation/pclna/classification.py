"""Says what a network's dynamics are, and gives the reference paths and projection that suit."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._analysis.bifurcations import bifurcations
from ..._analysis.cycles import SAMPLES, path_from, time_scale
from ..._analysis.equilibria import eigenvalues_of, find_equilibria, is_stable, signs
from ..._analysis.roots import attached
from ..._arrays import stack
from ..._errors import JaxrnError, UnsupportedError
from ..._kinetics.kinetics import Kinetics
from ..._network.conservation import reduction
from ..._network.network import Network

_NO_ATTRACTOR = (
    "The phase-corrected LNA needs an attractor, and {}. Use method='ssa', 'tau' or 'cle'."
)


class Dynamics(NamedTuple):
    kind: str  # "focus", "critical", "limit cycle", "switch" or "node"
    starts: list[Float[np.ndarray, " species"]]  # of the reference paths; the model's own is first
    duration: float
    jacobian: Float[np.ndarray, "free free"]  # at the equilibrium that organises the flow
    attractors: Float[np.ndarray, "attractor species"]  # the mean state on each


def _leaving(state: np.ndarray, jacobian: np.ndarray, link: np.ndarray) -> list[np.ndarray]:
    """A nudge each way along an equilibrium's most unstable direction."""
    values, vectors = np.linalg.eig(jacobian)
    direction = link @ vectors[:, np.argmax(values.real)].real
    nudge = 0.01 * direction / np.max(np.abs(direction) / (state + 1e-3 * state.max() + 1e-300))
    return [nudged for nudged in (state + nudge, state - nudge) if nudged.min() >= 0]


def _settled_path(kinetics: Kinetics, duration: float) -> tuple[np.ndarray, float]:
    """The path from the start, for long enough that its range has stopped drifting."""
    for _ in range(4):
        path = path_from(kinetics, stack(kinetics.starts), duration)
        if not np.isfinite(path).all():
            raise UnsupportedError(_NO_ATTRACTOR.format("the rate equations blow up"))
        earlier, later = path[SAMPLES // 2 : 3 * SAMPLES // 4], path[3 * SAMPLES // 4 :]
        drift = np.abs(later.max(axis=0) - earlier.max(axis=0))
        if np.all(drift <= 0.05 * later.max(axis=0) + 1e-3 * path.max(axis=0)):
            return path, duration
        duration *= 3
    raise UnsupportedError(_NO_ATTRACTOR.format("the path from the start does not settle"))


def classify(kinetics: Kinetics) -> Dynamics:
    found, is_continuum = find_equilibria(kinetics)
    if not found or is_continuum:
        raise UnsupportedError(_NO_ATTRACTOR.format("this model has no isolated equilibrium"))
    spectra = [eigenvalues_of(jacobian) for _, jacobian in found]
    stable = [i for i, values in enumerate(spectra) if is_stable(values)]
    path, duration = _settled_path(kinetics, 8 * time_scale([jacobian for _, jacobian in found]))
    tail, link = path[3 * SAMPLES // 4 :], reduction(kinetics.written).link
    unstable = [
        i for i, values in enumerate(spectra) if signs(values)[0] > 0 and found[i][0].min() > 0
    ]
    saddles = [i for i in unstable if spectra[i][0].imag == 0]
    nearest = int(
        np.argmin(
            [
                np.sum(np.abs(state - tail.mean(axis=0)) / (path.max(axis=0) + 1e-300))
                for state, _ in found
            ]
        )
    )
    leading, attractors = spectra[nearest][0], [found[i][0] for i in stable]
    if len(stable) > 1:
        kind, nearest = "switch", (saddles or stable)[0]
    elif nearest in stable:
        kind = (
            "node"
            if not np.any(np.abs(spectra[nearest].imag) > -spectra[nearest].real)
            else "focus"
        )
    else:
        kind, attractors = "limit cycle", [*attractors, tail.mean(axis=0)]
    if kind != "switch" and abs(leading.real) < 1e-3 * abs(leading.imag):
        kind = "critical"
        swings = [np.ptp(part, axis=0).max() for part in np.array_split(path, 4)]
        if (
            swings[0] > 0.01 * path.max()
            and abs(swings[3] / swings[0] - 1) < 2e-3
            and not signs(spectra[nearest])[0]
        ):
            raise UnsupportedError(
                _NO_ATTRACTOR.format("these orbits are neutral, so noise drives paths away")
            )
    nudged = [
        start for i in unstable for start in _leaving(*found[i], link)[: 2 if i in saddles else 0]
    ]
    return Dynamics(
        kind,
        [path[0], *nudged, *(found[i][0] for i in stable)],
        duration,
        found[nearest][1],
        np.array(attractors),
    )


def jacobian_at_bifurcation(net: Network, name: str, kind: str) -> Float[np.ndarray, "free free"]:
    """The Jacobian at the Hopf point, or for a switch the fold, nearest to the value of `name`."""
    value = float(net.replace({name: net._values.get(name, 0.0)})._numbers[name])
    wanted = ("fold", "branch") if kind == "switch" else ("hopf",)
    for factor in (2, 10):
        between = sorted((value / factor, value * factor)) if value else (0.0, factor)
        if points := [
            point
            for point in bifurcations(net, name, (between[0], between[1]))
            if point.kind in wanted
        ]:
            point = min(points, key=lambda point: abs(point.value - value))
            return np.asarray(
                attached(Kinetics.of(net.replace({name: point.value})), point.state)[1]
            )
    raise JaxrnError(
        f"No {wanted[0]} point lies within a factor of 10 of {name} = {value:g}. Name another "
        f"parameter, or none."
    )


def centre_projection(
    jacobian: Float[np.ndarray, "free free"], kind: str, free: np.ndarray, species: int
) -> Float[np.ndarray, "centre species"]:
    """Coordinates along the leading eigenvector, or pair: the matching left eigenvectors."""
    values, vectors = np.linalg.eig(jacobian)
    turns = kind != "switch" and np.any(values.imag > 0)
    left = np.linalg.inv(vectors)[
        np.argmax(np.where((values.imag > 0) | (not turns), values.real, -np.inf))
    ]
    return np.array([left.real, left.imag][: 1 + turns]) @ np.eye(species)[free]


def reference_paths(
    kinetics: Kinetics, starts: list[np.ndarray], duration: float, count: int
) -> Float[np.ndarray, "point species"]:
    """`count` points along the paths, spaced by both time and distance.

    The first start is first.
    """
    points = []
    for start, share in zip(starts, np.array_split(np.arange(count), len(starts)), strict=True):
        early = path_from(kinetics, start, duration / 32)
        path = np.concatenate([early, path_from(kinetics, early[-1], duration)])
        if not np.isfinite(path).all():
            raise UnsupportedError(_NO_ATTRACTOR.format("a reference path blows up"))
        distance = np.linalg.norm(np.diff(path, axis=0) / (path.max(axis=0) + 1e-300), axis=1)
        progress = np.append(
            0,
            np.cumsum(
                distance + (0.2 * distance.mean() + 1e-300) * np.repeat([1 / 32, 1], SAMPLES)[1:]
            ),
        )
        points.append(
            path[
                np.minimum(
                    np.searchsorted(progress, np.linspace(0, progress[-1], len(share))),
                    len(path) - 1,
                )
            ]
        )
    return np.concatenate(points)
