"""`jaxrn analyse`: a model's long-run behaviour, and the simulation method that suits it."""

import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, cast

import click
import numpy as np

from .._analysis.bifurcations import Diagram, bifurcations
from .._analysis.cycles import Cycle, limit_cycle, time_scale
from .._analysis.equilibria import Equilibrium, equilibria, state_text
from .._analysis.oscillation import oscillation
from .._analysis.portraits import phase_portrait
from .._analysis.roots import attached
from .._analysis.stationary import stationary
from .._errors import JaxrnError
from .._kinetics.kinetics import Kinetics
from .._language.statements import JUMP
from .._network.network import Network
from .model import chosen_model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEW_INDIVIDUALS = 10
_CHEAP_EVENTS = 1e4
_MULTIPLIERS_SHOWN = 4


def _range(vary: str) -> tuple[str, tuple[float, float]]:
    try:
        name, low, high = re.split("[=:]", vary)
        return name.strip(), (float(low), float(high))
    except ValueError:
        raise JaxrnError(f"--vary takes NAME=LOW:HIGH, as in --vary b=1:3; got '{vary}'.") from None


def _described(net: Network, found: list[Equilibrium]) -> Iterator[str]:
    yield "Equilibria:" if found else "No equilibrium was found."
    for point in found:
        verdict = "stable" if point.stable else "not stable"
        if len(point.eigenvalues):
            verdict += f", leading eigenvalue {point.eigenvalues[0]:.4g}".replace("+0j", "")
        yield f"  {verdict}: {state_text(net.species, point.state)}"
        if point.stable:
            try:
                sd = np.sqrt(np.abs(np.diag(stationary(net, near=point).cov)))
                yield f"    LNA standard deviations: {state_text(net.species, sd)}"
            except JaxrnError as fault:
                yield f"    {fault}"


def _noise_driven(net: Network, found: list[Equilibrium]) -> Iterator[str]:
    for point in found:
        if point.stable and np.any(np.abs(point.eigenvalues.imag) > -point.eigenvalues.real):
            try:
                cycle = oscillation(
                    net.replace(dict(zip(net.species, point.state, strict=True))), point
                )
            except JaxrnError:
                continue
            yield (
                f"Noise-driven oscillation about {state_text(net.species, point.state)}: "
                f"frequency {cycle.frequency:.4g}, mean radius {cycle.radius:.4g}"
            )


def _cycle(net: Network) -> tuple[Cycle | None, str]:
    try:
        cycle = limit_cycle(net)
    except JaxrnError as fault:
        return None, str(fault).partition(". ")[0].rstrip(".") + "."
    multipliers = ", ".join(
        f"{size:.3g}" for size in np.abs(cycle.multipliers[:_MULTIPLIERS_SHOWN])
    )
    return (
        cycle,
        f"Limit cycle: period {cycle.period:.6g}; largest Floquet multipliers, in size, "
        f"{multipliers}",
    )


def _advice(net: Network, found: list[Equilibrium], cycle: Cycle | None) -> str:
    if any(channel.kind != JUMP for channel in net._structure.channels):
        return "ode, since a rate rule or a net rate has no noise."
    attractors = [point.state for point in found if point.stable]
    if cycle is not None:
        attractors.append(cycle.orbit.mean(axis=0))
    if not attractors:
        return (
            "ssa, or tau for large counts, since there is no attractor for an approximation to "
            "hold to."
        )
    counts = np.min(attractors, axis=0) * net.size
    if counts.min() < _FEW_INDIVIDUALS:
        return (
            f"ssa, since {net.species[np.argmin(counts)]} averages only {counts.min():.2g} "
            f"individuals at size {net.size:g}."
        )
    if len(attractors) == 1 and cycle is None:
        return (
            "lna, since there is one stable equilibrium and counts are large; pclna if the noise "
            "is large there."
        )
    kinetics = Kinetics.of(net)
    if cycle is None:
        what = "a switch"
        span = time_scale([np.asarray(attached(kinetics, state)[1]) for state in attractors])
    else:
        what = "an oscillator"
        span = float(cycle.period)
    busiest = max(np.abs(kinetics.rate_terms(net.t0, list(state))).sum() for state in attractors)
    events = span * net.size * busiest
    cost = f"about {events:.1g} events in {span:.3g} units of time"
    if events < _CHEAP_EVENTS:
        return f"ssa, which is cheap here ({cost}); or pclna, which suits {what}."
    return f"pclna, which suits {what}. An exact path needs {cost}."


def _draw(net: Network, diagram: Diagram | None, path: str) -> None:
    from .._plots.style import save_figure

    ax = phase_portrait(net) if diagram is None else diagram.plot()
    save_figure(cast("Figure", ax.figure), path)


def run_analysis(
    model: str,
    vary: str | None,
    plot: str | None,
    settings: Sequence[str],
    extensions: Sequence[str],
    seed: int | None,
) -> None:
    net = chosen_model(model, settings, extensions)
    if plot:
        from .._plots.style import require_image_path

        require_image_path(plot)
    diagram = bifurcations(net, *_range(vary)) if vary else None
    found = equilibria(net)
    for weights, total in net.conservation_laws:
        terms = " + ".join(
            name if weight == 1 else f"{weight:g} {name}" for name, weight in weights.items()
        )
        click.echo(f"Conserved: {terms} = {total:g}".replace("+ -", "- "))
    click.echo("\n".join(_described(net, found)))
    cycle, report = _cycle(net)
    click.echo("\n".join([report, *_noise_driven(net, found)]))
    if diagram is not None:
        click.echo(f"Bifurcations in {diagram.name}:{'' if diagram else ' none'}")
        for point in diagram:
            click.echo(
                f"  {point.kind} at {diagram.name} = {point.value:.6g}: "
                f"{state_text(net.species, point.state)}"
            )
    click.echo(f"Suggested method: {_advice(net, found, cycle)}")
    if plot:
        _draw(net, diagram, plot)
