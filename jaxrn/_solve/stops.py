"""The intervals between the requested times and the rates' timed switches."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._kinetics.kinetics import Kinetics
from .._kinetics.switches import switches
from .._padding import Count


class Stops(NamedTuple):
    """Switches and outputs of one instant come in turn, with an interval of no length between.

    Such an interval changes no value, but its length has a derivative. So a switch is held by its
    place in the order, which the time alone could not tell.
    """

    times: list[Float[Array, ""]]  # of each switch; the run's last for one outside it
    order: Int[Array, " interval"]  # of the requested times and then the switches
    places: Int[Array, " interval"]  # the interval that ends at each of those
    sides: Float[Array, "2 switch"]  # a time before each switch, and one after

    @classmethod
    def of(
        cls, kinetics: Kinetics, ts: Float[Array, " time"], count: Count = None
    ) -> "Stops | None":
        found = switches(kinetics.written)
        t0 = kinetics.t0
        if not found.gaps:
            return None
        crossings = [kinetics.crossing(gap) for gap in found.gaps]
        inside = [(time >= t0) & (time <= ts[-1]) for time, _ in crossings]
        times = [jnp.where(i, time, ts[-1]) for i, (time, _) in zip(inside, crossings, strict=True)]
        fixed = jax.lax.stop_gradient(jnp.stack(times))
        # A switch follows an output of its instant, unless the output may read an event there.
        leads = jnp.zeros(len(times), bool)
        if kinetics.written.events:
            rises = jnp.stack([sign > 0 for _, sign in crossings])
            leads = (rises == np.isin(found.operations, (">=", "<"))) & (fixed > t0)
        is_padding = np.arange(len(ts)) >= (len(ts) if count is None else count)  # it comes last
        rank = jnp.append(jnp.where(is_padding, 2.0, 0.0), jnp.where(leads, -1.0, 1.0))
        order = jnp.lexsort((rank, jnp.append(jax.lax.stop_gradient(ts), fixed)))
        around = fixed + np.array([[-1.0], [1.0]]) * (jnp.abs(fixed) + 1)
        sides = jnp.where(jnp.stack(inside), around, jax.lax.stop_gradient(t0))
        return cls(times, order, jnp.argsort(order), sides)

    def held(self, kinetics: Kinetics, interval: Int[Array, ""]) -> Kinetics:
        """The kinetics with each switch as it stands in this interval."""
        is_passed = interval > self.places[-len(self.times) :]
        return kinetics.holding(tuple(jnp.where(is_passed, self.sides[1], self.sides[0])))
