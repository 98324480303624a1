"""`method="pclna"`: its settings, its set-up, and the scan that makes its paths."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._analysis.equilibria import as_state
from ..._analysis.roots import require_autonomous
from ..._arrays import as_float, concrete, is_traced, stack, untraced
from ..._dynamics.rate_equations import solve_rate_equations
from ..._dynamics.settings import ODE
from ..._dynamics.tangents import in_forward_mode
from ..._errors import JaxrnError, UnsupportedError, listing, require_positive, warn
from ..._network.conservation import reduction
from ..._network.kinetics import Kinetics
from ..._network.network import Network, checked, per_path_names
from ..._status import Status
from ..kernel import Job, Kernel, Paths, over_lanes
from ..randomness import Stream, streams
from . import classification
from .layout import automatic_step, covering_tables, far_scale
from .locators import Nearest
from .tables import LEVELS, Tables, advance, tabulate

_SAMPLES, _SEARCHED_POINTS = 4096, 1024
_FEWEST_INDIVIDUALS, _MOST_STEPS = 5, 1e8
_tabulate = jax.jit(tabulate)


class Setup(NamedTuple):
    """What the method chose: the `kind` of dynamics, the `step`, and the reference `points`."""

    kind: str
    step: float
    points: Float[np.ndarray, "point species"]


class _Walk(NamedTuple):
    x: Float[Array, " species"]
    counts: Int[Array, " 3"]  # of steps, of those far from the references, and of those clipped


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
    references: tuple[Any, ...] | None
    projection: tuple[tuple[float, ...], ...] | None
    parameter: str | None
    published: bool

    _name = "pclna"
    _cpu_lanes = 512

    def __init__(self, step: float | None = None, references: Sequence[Any] | None = None, projection: Any = None, parameter: str | None = None, published: bool = False) -> None:
        if step is not None:
            require_positive("step", step)
        if projection is not None and parameter is not None:
            raise JaxrnError("Give a projection or a parameter to find one from, not both.")
        if references is not None and not len(references):
            raise JaxrnError("references must hold at least one start.")
        starts = None if references is None else tuple(frozenset(r.items()) if isinstance(r, dict) else tuple(np.ravel(as_float(r, "A reference"))) for r in references)
        rows = None if projection is None else tuple(map(tuple, np.atleast_2d(as_float(projection, "projection"))))
        self.__dict__.update(step=step, references=starts, projection=rows, parameter=parameter, published=bool(published))

    @property
    def _searches(self) -> bool:
        return self.published or any(given is not None for given in (self.references, self.projection, self.parameter))

    def setup(self, net: Network) -> Setup:
        """Compute and keep the tables for a network, and return what was chosen."""
        self._prepare(net := checked(net), None)
        kind, tables, _ = _kept(self, net._structure, tuple(map(float, net._numbers.values())))
        return Setup(kind, float(tables.step), np.asarray(tables.points))

    def _prepare(self, net: Network, ts: Any) -> Tables:
        require_autonomous(net, "The phase-corrected LNA")
        if swept := per_path_names(net):
            raise UnsupportedError(f"The phase-corrected LNA has one set of tables, so {listing(swept)} cannot differ by path. Loop over the values, or use method='cle'.")
        kinetics, known = Kinetics.of(net), concrete(net)
        if not is_traced(known):
            _, tables, caution = untraced(_kept, self, known._structure, tuple(map(float, known._numbers.values())))
            if caution:
                warn(caution)
            if ts is not None and not is_traced(ts) and ts[-1] - known.t0 > _MOST_STEPS * float(tables.step):
                raise JaxrnError(f"The run needs over the limit of {_MOST_STEPS:g} steps of {float(tables.step):.3g}. Shorten it.")
        elif self._searches:
            raise UnsupportedError("Under jit or vmap of the model's values, PCLNA can be given only a step.")
        else:
            tables = _traced_tables(self.step, kinetics, net.size, ts[-1])
        if not is_traced(net):
            return tables
        # The points stay where they are but for the conserved totals, and the transitions follow.
        free, link, _ = reduction(net._structure)
        shift = kinetics.start - jax.lax.stop_gradient(kinetics.start)
        points = tables.points + shift - link @ shift[free]
        return Tables(*tables[:3], points, *_tabulate(kinetics, points, tables.step))

    def _path(self, net: Network, ts: Array, tables: Tables, stream: Stream) -> tuple[Array, Array]:
        kinetics, rank = Kinetics.of(net), len(reduction(net._structure).free)

        def interval(carry: tuple[_Walk, Array], span: Array) -> tuple[tuple[_Walk, Array], Array]:
            """Whole steps, then whole eighths in one step, then a share of one eighth."""
            (walk, taken), eighths = carry, span / tables.step * LEVELS
            count = jnp.floor(jax.lax.stop_gradient(eighths) + 1e-6).astype(int)
            whole, tabulated = count // LEVELS, (count + LEVELS - 1) // LEVELS
            total = tabulated + (eighths - count > 1e-6)

            def step(k: Array, walk: _Walk) -> _Walk:
                level = jnp.where(k < whole, LEVELS - 1, jnp.where(k < tabulated, count % LEVELS - 1, 0))
                share = jnp.where(k < tabulated, 1.0, eighths - count)
                x, far, clipped = advance(kinetics, tables, net.size, walk.x, stream.normals(taken + k, rank), level, share, not self.published)
                return _Walk(x, walk.counts + jnp.stack([jnp.asarray(True), far, clipped]))

            walk = jax.lax.fori_loop(0, total, step, walk)
            return (walk, taken + total), walk.x

        first = _Walk(kinetics.start, jnp.zeros(3, jnp.int32)), jnp.zeros((), int)
        (last, _), xs = jax.lax.scan(interval, first, jnp.diff(ts, prepend=net.t0))
        return xs, last.counts

    def _start(self, job: Job) -> Paths:
        def paths(arguments: tuple[Network, Array, Tables, Stream]) -> tuple[Array, Array]:
            net, ts, tables, lanes = arguments
            return over_lanes(lambda net, stream: self._path(net, ts, tables, stream), net, len(job.ids), lanes)

        ys, counts = paths((job.net, job.ts, job.tables, streams(job.key, job.ids)))
        valid = Kinetics.of(job.net).is_valid() & jnp.all(jnp.diff(job.ts, prepend=job.net.t0) >= 0)
        reached = jnp.sum(jnp.cumprod(valid & jnp.isfinite(ys).all(axis=-1), axis=1), axis=1)
        status = jnp.where(valid, jnp.where(reached < len(job.ts), Status.LEFT_REFERENCES, Status.OK), Status.INVALID_VALUE)
        return Paths(jnp.where(valid, ys, np.nan), status.astype(jnp.int32), reached, strain=counts)

    def _review(self, strain: Any) -> None:
        steps, far, clipped = strain
        if far > 0.01 * steps:
            warn(f"Paths were far from every reference in {far / steps:.0%} of steps, so they may be wrong. Check with jaxrn.compare, or use method='ssa'.")
        if clipped > 0.01 * steps:
            warn(f"Counts are too small for the phase-corrected LNA: {clipped / steps:.0%} of steps went below zero and were cut back. Use method='ssa'.")


@functools.partial(jax.jit, static_argnums=0)
def _traced_tables(step: float | None, kinetics: Kinetics, size: Array, end: Array) -> Tables:
    """With no values to classify, the one reference path is that of the run itself."""
    kinetics, size, end = jax.lax.stop_gradient((kinetics, size, end))
    horizon = end - kinetics.t0
    path, _ = solve_rate_equations(ODE(rtol=1e-6), kinetics, kinetics.t0 + horizon * np.linspace(0, 1, _SAMPLES) ** 1.5)
    chosen = jnp.minimum(automatic_step(kinetics, path[::16]), jnp.where(horizon > 0, horizon / 8, 1.0)) if step is None else step
    return covering_tables(kinetics, size, path, jnp.asarray(chosen, float), horizon)


def _searched_tables(method: PCLNA, net: Network, dynamics: classification.Dynamics, step: float) -> Tables:
    kinetics, (free, _, laws), starts = Kinetics.of(net), reduction(net._structure), dynamics.starts
    if method.references is not None:
        starts = [as_state(net, dict(r) if isinstance(r, frozenset) else r, "A reference") for r in method.references]
        if any(start.min() < 0 or not np.allclose(laws @ start, laws @ stack(kinetics.starts), 1e-9, 0) for start in starts):
            raise JaxrnError("Each reference must start with no negative amount and with the model's conserved totals.")
    elif method.published:
        starts = starts[1:] if dynamics.kind == "switch" else starts[:1]
    points = classification.reference_paths(kinetics, starts, dynamics.duration, _SEARCHED_POINTS)
    scale = np.asarray(far_scale(points, net.size))
    if method.projection is not None:
        projection = np.array(method.projection)
        if projection.shape[1:] != (len(net.species),):
            raise JaxrnError(f"projection needs one column for each of {listing(net.species)}.")
    elif method.published or method.parameter:
        jacobian = classification.jacobian_at_bifurcation(net, method.parameter, dynamics.kind) if method.parameter else dynamics.jacobian
        projection = classification.centre_projection(jacobian, dynamics.kind, free, len(net.species))
    else:
        projection = np.diag(1 / scale)
    return Tables(Nearest(projection, projection @ points.T), np.asarray(step), scale, points, *_tabulate(kinetics, points, np.asarray(step)))


@functools.lru_cache(maxsize=8)
def _kept(method: PCLNA, structure: Any, numbers: tuple[float, ...]) -> tuple[str, Tables, str | None]:
    """The kind of dynamics, the tables, and a caution if the method is ill suited."""
    net = Network.tree_unflatten(structure, map(np.asarray, numbers))
    kinetics = Kinetics.of(net)
    dynamics = classification.classify(kinetics)
    references = classification.reference_paths(kinetics, dynamics.starts, dynamics.duration, _SAMPLES)
    step = float(method.step or min(float(automatic_step(kinetics, references[::16])), dynamics.duration / 8))
    if method._searches:
        tables = _searched_tables(method, net, dynamics, step)
    else:
        tables = covering_tables(kinetics, np.asarray(net.size), references, np.asarray(step), np.asarray(dynamics.duration))
    fewest, caution = dynamics.attractors.min(axis=0) * net.size, None
    if fewest.min() < _FEWEST_INDIVIDUALS:
        name = net.species[np.argmin(fewest)]
        caution = f"Counts are too small for the phase-corrected LNA: {name} averages {fewest.min():.2g} on an attractor. Use method='ssa', or check with jaxrn.compare."
    return dynamics.kind, jax.device_put(tables), caution
