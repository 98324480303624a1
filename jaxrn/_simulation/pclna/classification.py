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

_TINY = 1e-300  # keeps a division by an amount of zero finite
_LAST_QUARTER = slice(3 * SAMPLES // 4, None)
_THIRD_QUARTER = slice(SAMPLES // 2, 3 * SAMPLES // 4)
_FIRST_TIME_SCALES = 8  # in the first path; each further try is three times as long
_SETTLING_TRIES = 4
_CRITICAL_DAMPING = 1e-3  # |Re λ / Im λ|, below which a focus is at its Hopf point
_EARLY_SHARE = 1 / 32  # of a reference path's duration, which is sampled finely
_TIME_WEIGHT = 0.2  # beside distance, in the spacing of reference points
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
    nudge = 0.01 * direction / np.max(np.abs(direction) / (state + 1e-3 * state.max() + _TINY))
    return [nudged for nudged in (state + nudge, state - nudge) if nudged.min() >= 0]


def _settled_path(kinetics: Kinetics, duration: float) -> tuple[np.ndarray, float]:
    """The path from the start, for long enough that its range has stopped drifting."""
    for _ in range(_SETTLING_TRIES):
        path = path_from(kinetics, stack(kinetics.starts), duration)
        if not np.isfinite(path).all():
            raise UnsupportedError(_NO_ATTRACTOR.format("the rate equations blow up"))
        earlier, later = path[_THIRD_QUARTER], path[_LAST_QUARTER]
        drift = np.abs(later.max(axis=0) - earlier.max(axis=0))
        if np.all(drift <= 0.05 * later.max(axis=0) + 1e-3 * path.max(axis=0)):
            return path, duration
        duration *= 3
    raise UnsupportedError(_NO_ATTRACTOR.format("the path from the start does not settle"))


def _keeps_its_swing(path: Float[np.ndarray, "time species"]) -> bool:
    """Whether the path swings visibly, and as widely at its end as at its start."""
    first, *_, last = (np.ptp(part, axis=0).max() for part in np.array_split(path, 4))
    return bool(first > 0.01 * path.max() and abs(last / first - 1) < 2e-3)


def classify(kinetics: Kinetics) -> Dynamics:
    found, is_continuum = find_equilibria(kinetics)
    if not found or is_continuum:
        raise UnsupportedError(_NO_ATTRACTOR.format("this model has no isolated equilibrium"))
    spectra = [eigenvalues_of(jacobian) for _, jacobian in found]
    stable = [i for i, values in enumerate(spectra) if is_stable(values)]
    states = [state for state, _ in found]
    jacobians = [jacobian for _, jacobian in found]
    unstable = [
        i for i, values in enumerate(spectra) if signs(values)[0] > 0 and states[i].min() > 0
    ]
    saddles = [i for i in unstable if spectra[i][0].imag == 0]

    path, duration = _settled_path(kinetics, _FIRST_TIME_SCALES * time_scale(jacobians))
    settled = path[_LAST_QUARTER].mean(axis=0)
    gaps = [np.sum(np.abs(state - settled) / (path.max(axis=0) + _TINY)) for state in states]
    nearest = int(np.argmin(gaps))
    spectrum = spectra[nearest]
    attractors = [states[i] for i in stable]
    if len(stable) > 1:
        kind = "switch"
        nearest = (saddles or stable)[0]
    elif nearest in stable:
        turns = np.any(np.abs(spectrum.imag) > -spectrum.real)
        kind = "focus" if turns else "node"
    else:
        kind = "limit cycle"
        attractors.append(settled)

    leading = spectrum[0]
    if kind != "switch" and abs(leading.real) < _CRITICAL_DAMPING * abs(leading.imag):
        kind = "critical"
        if _keeps_its_swing(path) and not signs(spectrum)[0]:
            raise UnsupportedError(
                _NO_ATTRACTOR.format("these orbits are neutral, so noise drives paths away")
            )
    link = reduction(kinetics.written).link
    nudged = [start for i in saddles for start in _leaving(states[i], jacobians[i], link)]
    starts = [path[0], *nudged, *(states[i] for i in stable)]
    return Dynamics(kind, starts, duration, jacobians[nearest], np.array(attractors))


def jacobian_at_bifurcation(net: Network, name: str, kind: str) -> Float[np.ndarray, "free free"]:
    """The Jacobian at the Hopf point, or for a switch the fold, nearest to the value of `name`."""
    value = float(net.replace({name: net._values.get(name, 0.0)})._numbers[name])
    wanted = ("fold", "branch") if kind == "switch" else ("hopf",)
    for factor in (2, 10):
        low, high = sorted((value / factor, value * factor)) if value else (0.0, factor)
        points = [point for point in bifurcations(net, name, (low, high)) if point.kind in wanted]
        if points:
            point = min(points, key=lambda point: abs(point.value - value))
            there = Kinetics.of(net.replace({name: point.value}))
            return np.asarray(attached(there, point.state)[1])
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
    growth = np.where(values.imag > 0, values.real, -np.inf) if turns else values.real
    left = np.linalg.inv(vectors)[np.argmax(growth)]
    directions = [left.real, left.imag] if turns else [left.real]
    return np.array(directions) @ np.eye(species)[free]


def reference_paths(
    kinetics: Kinetics, starts: list[np.ndarray], duration: float, count: int
) -> Float[np.ndarray, "point species"]:
    """`count` points along the paths, spaced by both time and distance.

    The first start is first.
    """
    points = []
    for start, share in zip(starts, np.array_split(np.arange(count), len(starts)), strict=True):
        early = path_from(kinetics, start, duration * _EARLY_SHARE)
        path = np.concatenate([early, path_from(kinetics, early[-1], duration)])
        if not np.isfinite(path).all():
            raise UnsupportedError(_NO_ATTRACTOR.format("a reference path blows up"))
        distance = np.linalg.norm(np.diff(path, axis=0) / (path.max(axis=0) + _TINY), axis=1)
        elapsed = np.repeat([_EARLY_SHARE, 1], SAMPLES)[1:]
        lengths = distance + (_TIME_WEIGHT * distance.mean() + _TINY) * elapsed
        progress = np.append(0, np.cumsum(lengths))
        chosen = np.searchsorted(progress, np.linspace(0, progress[-1], len(share)))
        points.append(path[np.minimum(chosen, len(path) - 1)])
    return np.concatenate(points)
