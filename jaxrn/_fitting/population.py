"""The search for the mode of a model with random effects.

It begins with all groups alike, which is a small problem. Then each group seeks its own best
effects, and the frames and the shared values are improved in turn until they agree.
"""

import numpy as np
from jaxtyping import Float, Int

from .._arrays import Numeric
from .curvature import laplace_factor
from .evaluator import Evaluation, Evaluator
from .framing import Vector, reframed, unframed
from .modes import Candidates, Mode, climb, of_shared
from .optimum import descend

_MOST_FOLLOWED = 3  # of the modes with all groups alike
_DRAWS_PER_START = 16
_STARTS_PER_GROUP_START = 8  # as asked for the shared values, for each that a group gets
_MOST_FRAMES = 10
_ROUNDS = 60
_TOLERANCE = 1e-3  # in the log density
_LONGEST_STEP = 3.0  # in sd, of a typical coordinate
_SETTLED = 0.1  # in sd
_SAME_MODE = 3.0  # in sd
_WORTH_MOVING = 1.0  # the gain in one group's log density


class Restricted(Evaluator):
    """An evaluator of fewer coordinates. Each of the model's follows one of them, or stays put."""

    def __init__(self, whole: Evaluator, z: Vector, follows: Int[np.ndarray, " fitted"]) -> None:
        self.model = whole.model
        self.whole = whole
        self._z = z
        self._follows = follows
        self._moving = np.flatnonzero(follows >= 0)

    @classmethod
    def to(cls, whole: Evaluator, z: Vector, free: Int[np.ndarray, " free"]) -> "Restricted":
        follows = np.full(len(z), -1)
        follows[free] = np.arange(len(free))
        return cls(whole, z, follows)

    @property
    def subject(self) -> object:
        return self.whole.subject, self._z, self._follows

    def in_whole(self, zs: Float[np.ndarray, "*point free"]) -> Float[np.ndarray, "*point fitted"]:
        return np.where(self._follows >= 0, zs[..., self._follows], self._z)

    def __call__(
        self, zs: Float[np.ndarray, "point free"], horizons: Float[Numeric, "#point"] = np.inf
    ) -> Evaluation:
        results = self.whole(self.in_whole(zs), horizons)
        gradient = np.zeros(zs.shape)
        np.add.at(gradient.T, self._follows[self._moving], results.gradient.T[self._moving])
        return results._replace(gradient=gradient)


def with_groups_alike(
    whole: Evaluator, of_priors: Candidates, rng: np.random.Generator
) -> tuple[Restricted, Candidates]:
    """An evaluator with one residual for each `each` prior, and candidates for it."""
    model = whole.model
    shared = len(model.names)
    sizes = list(model.effects.sizes.values())
    follows = np.repeat(np.arange(shared + len(sizes)), [1] * shared + sizes)
    zs, scale = of_shared(of_priors, model.net)
    residuals = rng.normal(size=(len(zs), len(sizes)))
    residuals[::2] = 0.0  # the prior's centre is the likeliest place, though it may be impossible
    points = Candidates(np.hstack([zs, residuals]), np.append(scale, np.ones(len(sizes))))
    return Restricted(whole, np.zeros(model.size), follows), points


def _best_of_each_group(
    evaluate: Evaluator, z: Vector, by: str | None, starts: int, rng: np.random.Generator
) -> Vector:
    """The point after a search from several starts in each group of one grouping.

    The coordinates are non-centred. Groups are independent, so each takes its own best start.
    """
    model = evaluate.model
    blocks = zip(model.effects.blocks, model.effects.positions(len(model.names)), strict=True)
    chosen = [(block, positions) for block, positions in blocks if block.by == by]
    members = np.asarray(chosen[0][0].members)
    positions = np.hstack([positions for _, positions in chosen])
    own = Restricted.to(evaluate, z, positions.ravel())

    def scores(tries: Float[np.ndarray, "try group effect"]) -> Float[np.ndarray, "try group"]:
        terms = own(tries.reshape(len(tries), -1)).terms.sum(axis=(2, 3))
        terms = np.where(np.isfinite(terms), terms, -np.inf)
        return np.stack([np.bincount(members, row) for row in terms]) - np.sum(tries**2, axis=2) / 2

    def ranked(tries: Float[np.ndarray, "try group effect"]) -> np.ndarray:
        return np.take_along_axis(tries, np.argsort(-scores(tries), axis=0)[..., None], axis=0)

    present = z[positions][None]
    draws = ranked(rng.normal(size=(_DRAWS_PER_START * starts, *positions.shape)))
    firsts = np.concatenate([present, draws[:starts]]).reshape(starts + 1, -1)
    scale = np.full(positions.size, np.sqrt(len(positions)))  # so that all groups can step at once
    ends = climb(own, Candidates(firsts, scale), starts + 1, lambda: None)
    best = ranked(ends.reshape(-1, *positions.shape))[:1]
    gains = np.subtract(*scores(np.concatenate([best, present])))
    return own.in_whole(np.where(gains[:, None] > _WORTH_MOVING, best, present).ravel())


def _settled(
    evaluate: Evaluator, z: Vector, sds: Float[np.ndarray, " shared"], points: Candidates
) -> tuple[Evaluator, Mode]:
    """The mode in frames that were measured near it. `sds` is a guess at the posterior's."""
    shared = np.arange(len(sds))

    def factor_at(z: Vector) -> Float[np.ndarray, "shared shared"]:
        if not len(shared):
            return np.zeros((0, 0))
        of_shared = Restricted.to(evaluate, z, shared)
        return laplace_factor(of_shared, z[shared], points.scale[shared], points.spread[shared])

    for _ in range(_MOST_FRAMES):
        evaluate, first = reframed(evaluate, z, sds)
        sds = np.minimum(np.linalg.norm(factor_at(first), axis=1), points.scale[shared])
        unit = np.append(sds, np.ones(len(z) - len(sds)))
        scale = unit * _LONGEST_STEP * np.sqrt(len(z))
        whole_span = np.full(1, np.inf)
        (z,) = descend(evaluate, first[None], scale, whole_span, _ROUNDS, _TOLERANCE, lambda: None)
        if np.max(np.abs(z - first) / unit) < _SETTLED:
            break
    at = evaluate(z[None])
    mode = Mode(z, factor_at(z), at.values[0], float(at.potential[0]), int(at.steps[0]))
    return evaluate, mode._replace(widths=np.ones(len(z) - len(shared)))


def _followed(
    alike: Restricted, start: Mode, points: Candidates, starts: int, rng: np.random.Generator
) -> tuple[Evaluator, Mode]:
    model = alike.model
    shared = len(model.names)

    def searched(evaluate: Evaluator, z: Vector) -> Vector:
        for by in dict.fromkeys(block.by for block in model.effects.blocks):
            z = _best_of_each_group(evaluate, z, by, starts, rng)
        return z

    def sds_of(mode: Mode) -> Float[np.ndarray, " shared"]:
        return np.minimum(np.linalg.norm(mode.factor, axis=1)[:shared], points.scale[:shared])

    z = searched(alike.whole, alike.in_whole(start.z))
    evaluate, mode = _settled(alike.whole, z, sds_of(start), points)
    # Now that the population is known, a group that was left at a poor optimum may find its own.
    plain, z = unframed(evaluate, mode.z)
    better = searched(plain, z)
    if np.array_equal(better, z):
        return evaluate, mode
    return _settled(plain, better, sds_of(mode), points)


def population_modes(
    alike: Restricted,
    modes_if_alike: list[Mode],
    points: Candidates,
    starts: int,
    rng: np.random.Generator,
) -> tuple[Evaluator, list[Mode]]:
    """The modes, with the most mass first, and an evaluator in the frames of that one."""
    shared = len(alike.model.names)
    own_starts = -(-starts // _STARTS_PER_GROUP_START)
    followed = modes_if_alike[:_MOST_FOLLOWED]
    found = [_followed(alike, start, points, own_starts, rng) for start in followed]
    found.sort(key=lambda pair: -pair[1].log_mass)
    modes: list[Mode] = []
    for _, mode in found:
        offsets = (np.linalg.solve(m.factor, (mode.z - m.z)[:shared]) for m in modes)
        if all(np.linalg.norm(offset) > _SAME_MODE for offset in offsets):
            modes.append(mode)
    return found[0][0], modes
