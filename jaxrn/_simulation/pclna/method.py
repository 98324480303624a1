"""`method="pclna"`: its settings, its set-up, and the scan that makes its paths."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._analysis.roots import require_autonomous
from ..._arrays import Tensor, as_float, concrete, is_traced, untraced
from ..._errors import JaxrnError, UnsupportedError, listing, require_positive, warn
from ..._kinetics.kinetics import Kinetics
from ..._kinetics.long_run import reaches_long_run
from ..._network.conservation import reduction
from ..._network.network import Network, checked, per_path_names
from ..._network.structure import SIZE, START_TIME
from ..._network.validation import require_noise
from ..._solve.tangents import in_forward_mode
from ..._status import Status
from ..kernel import Job, Kernel, Paths, over_lanes
from ..randomness import Stream, streams
from .preparation import tables_for, traced_tables
from .step import State, advance
from .tables import LEVELS, Tables, tabulate

_MOST_STEPS = 1e8
_ROUNDING = 1e-6  # of an eighth of a step
_MOST_STRAINED_SHARE = 0.01  # of steps, past which a run is doubted

_Start: TypeAlias = Sequence[float] | Float[Tensor, " species"] | Mapping[str, float]
_FrozenStart: TypeAlias = tuple[float, ...] | frozenset[tuple[str, float]]


def _frozen(start: _Start) -> _FrozenStart:
    """Hashable, since a method's settings are a static argument."""
    if isinstance(start, dict):
        return frozenset(start.items())
    return tuple(np.ravel(as_float(start, "A reference")))


class Setup(NamedTuple):
    """What the method chose: the `kind` of dynamics, the `step`, and the reference `points`."""

    kind: str
    step: float
    points: Float[np.ndarray, "point species"]


class _Walk(NamedTuple):
    x: State
    far: Int[Array, ""]  # steps that began far from the references
    clipped: Int[Array, ""]


@dataclasses.dataclass(frozen=True, init=False)
class PCLNA(Kernel):
    """The phase-corrected LNA, for oscillators and switches. Its cost does not depend on size.

    By default, reference points cover wherever pilot paths go, and each step is corrected for the
    curvature of the rates. Tables are kept, so a second call with the same values reuses them.

    Args:
        step: The time between phase corrections.
        references: The starts of the reference paths, each a state or a mapping from species.
        projection: A matrix from states to the coordinates in which nearness is measured.
        parameter: Project onto the centre coordinates at the nearest bifurcation in this parameter.
        published: Use the published algorithm, which has no correction and is less accurate.
    """

    step: float | None
    references: tuple[_FrozenStart, ...] | None
    projection: tuple[tuple[float, ...], ...] | None
    parameter: str | None
    published: bool

    _name = "pclna"
    _cpu_lanes = 512

    def __init__(
        self,
        step: float | None = None,
        references: Sequence[_Start] | None = None,
        projection: Sequence[float] | Sequence[Sequence[float]] | Tensor | None = None,
        parameter: str | None = None,
        published: bool = False,
    ) -> None:
        if step is not None:
            require_positive("step", step)
        if projection is not None and parameter is not None:
            raise JaxrnError("Give a projection or a parameter to find one from, not both.")
        if references is not None and not len(references):
            raise JaxrnError("references must hold at least one start.")
        starts = None if references is None else tuple(map(_frozen, references))
        rows = None
        if projection is not None:
            rows = tuple(map(tuple, np.atleast_2d(as_float(projection, "projection"))))
        self.__dict__.update(
            step=step,
            references=starts,
            projection=rows,
            parameter=parameter,
            published=bool(published),
        )

    @property
    def _searches(self) -> bool:
        return self.published or any(
            given is not None for given in (self.references, self.projection, self.parameter)
        )

    def setup(self, net: Network) -> Setup:
        """Compute and keep the tables for a network, and return what was chosen."""
        net = checked(net)
        self._prepare(net, np.array([net.t0]))
        kind, tables, _ = tables_for(self, net)
        return Setup(kind, float(tables.step), np.asarray(tables.points))

    def _prepare(self, net: Network, ts: Float[Tensor, " time"]) -> Tables:
        if net._structure.steady is not None or reaches_long_run(net._structure):
            raise UnsupportedError(
                "The phase-corrected LNA takes neither 'start steady' nor a time of inf. Use "
                "method='lna', 'cle' or 'ssa'."
            )
        require_autonomous(net, "The phase-corrected LNA")
        require_noise(net._structure)
        kinetics = Kinetics.of(net)
        known = concrete(net)
        in_totals = np.array(net.species)[reduction(net._structure).laws.any(axis=0)]
        shared = net._structure.with_sources({SIZE, START_TIME, *in_totals, *kinetics.constants})
        if fixed := [name for name in per_path_names(net) if name in shared or is_traced(net)]:
            raise UnsupportedError(
                f"The phase-corrected LNA has one set of tables, so {listing(fixed)} cannot "
                f"differ by path. Loop over the values, or use method='cle'."
            )
        if not is_traced(known):
            _, tables, caution = untraced(tables_for, self, known)
            if caution:
                warn(caution)
            if not is_traced(ts) and ts[-1] - known.t0 > _MOST_STEPS * float(tables.step):
                raise JaxrnError(
                    f"The run needs over the limit of {_MOST_STEPS:g} steps of "
                    f"{float(tables.step):.3g}. Shorten it."
                )
        elif self._searches:
            raise UnsupportedError(
                "Under jit or vmap of the model's values, PCLNA can be given only a step."
            )
        else:
            tables = traced_tables(self.step, kinetics, net.size, ts[-1])
        # Tables of traced values are solved again inside the kernel, where derivatives can follow.
        return tables._replace(ends=None) if is_traced(net) else tables

    def _path(self, net: Network, ts: Array, tables: Tables, stream: Stream) -> tuple[Array, Array]:
        kinetics, corrected = Kinetics.of(net), not self.published

        def interval(carry: tuple[_Walk, Array], span: Array) -> tuple[tuple[_Walk, Array], Array]:
            """Whole steps, then whole eighths in one step, then a share of one eighth."""
            walk, taken = carry
            eighths = span / tables.step * LEVELS
            count = jnp.floor(jax.lax.stop_gradient(eighths) + _ROUNDING).astype(int)
            whole = count // LEVELS
            tabulated = (count + LEVELS - 1) // LEVELS
            total = tabulated + (eighths - count > _ROUNDING)

            def step(k: Array, walk: _Walk) -> _Walk:
                level = jnp.where(
                    k < whole, LEVELS - 1, jnp.where(k < tabulated, count % LEVELS - 1, 0)
                )
                share = jnp.where(k < tabulated, 1.0, eighths - count)
                x, far, clipped = advance(
                    kinetics, tables, net.size, walk.x, stream, taken + k, level, share, corrected
                )
                return _Walk(x, walk.far + far, walk.clipped + clipped)

            walk = jax.lax.fori_loop(0, total, step, walk)
            return (walk, taken + total), jnp.stack(walk.x)

        none = jnp.zeros((), int)
        first = _Walk(list(kinetics.start), none, none), none
        (last, steps), xs = jax.lax.scan(interval, first, jnp.diff(ts, prepend=net.t0))
        return xs, jnp.stack([steps, last.far, last.clipped])

    def _start(self, job: Job) -> Paths:
        def paths(arguments: tuple[Network, Array, Tables, Stream]) -> tuple[Array, Array]:
            net, ts, tables, lanes = arguments
            tables = _followed(Kinetics.of(net), tables) if tables.ends is None else tables

            def path(arrays: dict[str, Array], stream: Stream) -> tuple[Array, Array]:
                return self._path(net.replace(arrays), ts, tables, stream)

            return jax.vmap(path)({name: net._numbers[name] for name in per_path_names(net)}, lanes)

        ys, counts = in_forward_mode(paths)(
            (job.net, job.ts, job.tables, streams(job.key, job.ids))
        )
        valid = over_lanes(lambda net: Kinetics.of(net).is_valid(), job.net, len(job.ids))
        valid &= jnp.all(jnp.diff(job.ts, prepend=job.net.t0) >= 0)
        is_sound = valid[:, None] & jnp.isfinite(ys).all(axis=-1)
        reached = jnp.sum(jnp.cumprod(is_sound, axis=1), axis=1)
        status = jnp.where(reached < len(job.ts), Status.LEFT_REFERENCES, Status.OK)
        status = jnp.where(valid, status, Status.INVALID_VALUE)
        return Paths(
            jnp.where(valid[:, None, None], ys, np.nan),
            status.astype(jnp.int32),
            reached,
            strain=counts,
        )

    def _review(self, strain: Float[np.ndarray, " 3"]) -> None:
        steps, far, clipped = strain
        if far > _MOST_STRAINED_SHARE * steps:
            warn(
                f"Paths were far from every reference in {far / steps:.0%} of steps, so they may "
                f"be wrong. Check with jaxrn.compare, or use method='ssa'."
            )
        if clipped > _MOST_STRAINED_SHARE * steps:
            warn(
                f"Counts are too small for the phase-corrected LNA: {clipped / steps:.0%} of "
                f"steps went below zero and were cut back. Use method='ssa'."
            )


def _followed(kinetics: Kinetics, tables: Tables) -> Tables:
    """The same points, but for any change in the conserved totals, with fresh transitions."""
    free, link, _ = reduction(kinetics.written)
    shift = kinetics.start - jax.lax.stop_gradient(kinetics.start)
    points = tables.points + shift - link @ shift[free]
    return Tables(
        tables.locator, tables.step, tables.scale, points, *tabulate(kinetics, points, tables.step)
    )
