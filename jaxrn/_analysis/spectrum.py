"""Power spectra: the LNA's, and that of simulated paths in the same units."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from .._arrays import as_float, is_traced
from .._errors import JaxrnError, require_count, species_index
from .._network.conservation import reduction
from .._network.network import Network, checked
from .equilibria import StateLike
from .quantities import own_name
from .roots import Values
from .stationary import linear_noise

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FREQUENCIES_AT_ONCE = 256  # bounds the memory
_FEWEST_TIMES = 8  # in a segment
_UNEVEN = 1e-6  # as a share of the mean gap between times


class Spectrum(eqx.Module):
    """One-sided power, in density² per unit of frequency: its integral from 0 up is the variance.

    Frequencies are in cycles per unit time. `result["A"]` reads a species' power or, in the LNA's
    spectrum, that of a concentration or a `let` quantity.
    """

    frequencies: Float[Values, " frequency"]
    power: Float[Values, "frequency species"]
    species: tuple[str, ...] = eqx.field(static=True)
    _of_lets: dict[str, Float[Values, " frequency"]] = eqx.field(default_factory=dict)

    def __getitem__(self, name: str) -> Float[Values, " frequency"]:
        name = own_name(name, self._of_lets, self.species)
        if name in self._of_lets:
            return self._of_lets[name]
        return self.power[..., species_index(name, self.species)]

    def plot(self, *species: str, ax: "Axes | None" = None) -> "Axes":
        """Draw the named species' power, or all, and return the matplotlib axes."""
        from .._plots.oscillations import plot_spectrum

        names = species or self.species
        powers = [np.asarray(self[name]) for name in names]
        return plot_spectrum(names, np.asarray(self.frequencies), powers, ax)


@jax.jit
def _power(
    jacobian: Float[Array, "free free"],
    diffusion: Float[Array, "free free"],
    readout: Float[Array, "quantity free"],
    frequencies: Float[Array, " frequency"],
) -> Float[Array, "frequency quantity"]:
    """The diagonal of 2 R D R*, where R = readout (2πi f − J)⁻¹. The 2 folds in negative f."""

    def one(frequency: Array) -> Array:
        shifted = 2j * np.pi * frequency * jnp.eye(len(jacobian)) - jacobian
        response = readout @ jnp.linalg.inv(shifted)
        return 2 * jnp.sum(response @ diffusion * response.conj(), axis=1).real

    return jax.lax.map(one, frequencies, batch_size=_FREQUENCIES_AT_ONCE)


@jax.jit
def _let_slopes(net: Network, state: Float[Values, " species"]) -> Float[Array, "let species"]:
    def lets(state: Array) -> Array:
        scope = net._structure.scope(net._values, net.t0, state)
        return jnp.array([scope[let.name] for let in net._structure.lets])

    return jax.jacfwd(lets)(state)


def spectrum(net: Network, frequencies: ArrayLike, *, near: StateLike | None = None) -> Spectrum:
    """The LNA's power spectrum at the stable equilibrium. `near` is as for `stationary`."""
    grid = as_float(frequencies, "frequencies")
    if grid.ndim != 1 or not (is_traced(grid) or np.isfinite(grid).all()):
        raise JaxrnError(
            "frequencies must be a sequence of finite numbers, in cycles per unit time."
        )
    net = checked(net)
    state, jacobian, diffusion = linear_noise(net, near, "spectrum")
    link = reduction(net._structure).link
    of_lets = {}
    if lets := net._structure.lets:
        power = _power(jacobian, diffusion, _let_slopes(net, state) @ link, grid)
        of_lets = {let.name: column for let, column in zip(lets, power.T, strict=True)}
    return Spectrum(grid, _power(jacobian, diffusion, link, grid), net.species, of_lets)


def spectrum_of_paths(
    ts: Float[np.ndarray, " time"],
    ys: Float[np.ndarray, "*path time species"],
    species: tuple[str, ...],
    segments: int,
) -> Spectrum:
    """Welch's estimate, averaged over the paths."""
    import scipy.signal

    require_count("segments", segments)
    gaps = np.diff(ts)
    if (
        len(ts) < _FEWEST_TIMES * segments
        or gaps.min() <= 0
        or np.ptp(gaps) > _UNEVEN * gaps.mean()
    ):
        raise JaxrnError(
            f"A spectrum needs evenly spaced times, at least {_FEWEST_TIMES} for each segment. "
            f"Use numpy.linspace."
        )
    ys = ys.reshape(-1, *ys.shape[-2:])
    # One mean for all paths, since removing each segment's own would remove its slowest power.
    frequencies, power = scipy.signal.welch(
        ys - ys.mean(axis=(0, 1)),
        1 / gaps.mean(),
        nperseg=len(ts) // segments,
        detrend=False,
        axis=1,
    )
    # The first and last frequencies have no negative twin, so hold only half the power.
    return Spectrum(frequencies[1:-1], power.mean(axis=0)[1:-1], species)
