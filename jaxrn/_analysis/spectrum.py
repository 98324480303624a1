"""Power spectra: the LNA's, and that of simulated paths in the same units."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import as_float, is_traced
from .._errors import JaxrnError, require_count, species_index
from .._network.conservation import reduction
from .._network.network import Network, checked
from .quantities import own_name
from .stationary import linear_noise

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Spectrum(eqx.Module):
    """One-sided power, in density² per unit of frequency: its integral from 0 up is the variance.

    Frequencies are in cycles per unit time. `result["A"]` reads a species' power or, in the LNA's
    spectrum, that of a concentration or a `let` quantity.
    """

    frequencies: Float[Any, " frequency"]
    power: Float[Any, "frequency species"]
    species: tuple[str, ...] = eqx.field(static=True)
    _of_lets: dict[str, Float[Any, " frequency"]] = eqx.field(default_factory=dict)

    def __getitem__(self, name: str) -> Float[Any, " frequency"]:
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
    jacobian: Array, diffusion: Array, link: Array, frequencies: Array
) -> Float[Array, "frequency species"]:
    def one(frequency: Array) -> Array:
        response = link @ jnp.linalg.inv(2j * np.pi * frequency * jnp.eye(len(jacobian)) - jacobian)
        return 2 * jnp.sum(response @ diffusion * response.conj(), axis=1).real

    return jax.lax.map(one, frequencies, batch_size=256)


@jax.jit
def _let_slopes(net: Network, state: Float[Any, " species"]) -> Float[Array, "let species"]:
    def lets(state: Array) -> Array:
        scope = net._structure.scope(net._values, net.t0, state)
        return jnp.array([scope[let.name] for let in net._structure.lets])

    return jax.jacfwd(lets)(state)


def spectrum(net: Network, frequencies: Any, *, near: Any = None) -> Spectrum:
    """The LNA's power spectrum at the stable equilibrium. `near` is as for `stationary`."""
    frequencies = as_float(frequencies, "frequencies")
    if frequencies.ndim != 1 or not (is_traced(frequencies) or np.isfinite(frequencies).all()):
        raise JaxrnError(
            "frequencies must be a sequence of finite numbers, in cycles per unit time."
        )
    state, jacobian, diffusion = linear_noise(net := checked(net), near, "spectrum")
    link = reduction(net._structure).link
    of_lets = {}
    if lets := net._structure.lets:
        power = _power(jacobian, diffusion, _let_slopes(net, state) @ link, frequencies)
        of_lets = {let.name: column for let, column in zip(lets, power.T, strict=True)}
    return Spectrum(
        frequencies, _power(jacobian, diffusion, link, frequencies), net.species, of_lets
    )


def spectrum_of_paths(
    ts: Float[np.ndarray, " time"],
    ys: Float[np.ndarray, "*path time species"],
    species: tuple[str, ...],
    segments: int,
) -> Spectrum:
    import scipy.signal

    require_count("segments", segments)
    gaps = np.diff(ts)
    if len(ts) < 8 * segments or gaps.min() <= 0 or np.ptp(gaps) > 1e-6 * gaps.mean():
        raise JaxrnError(
            "A spectrum needs evenly spaced times, at least 8 for each segment. Use numpy.linspace."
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
    return Spectrum(frequencies[1:-1], power.mean(axis=0)[1:-1], species)
