"""`jaxrn simulate`."""

from collections.abc import Sequence

import click

from .._equations.supply import supply_for
from .._errors import JaxrnError, listing, require_choice
from .._formats.files import require_writable
from .._formats.spreadsheets import csv_text, write_table
from .._language.statements import fired_name
from .._simulation.cost import predict_cost
from .._simulation.run import Run
from .._simulation.simulate import simulate
from .._simulation.summary import Summary
from .model import chosen_model, times_until


def _write(result: Run | Summary, out: str | None) -> None:
    if out is None:
        click.echo(csv_text(result.to_pandas()), nl=False)
    elif isinstance(result, Run) and out.lower().endswith(".nc"):
        result.save(out)
    else:
        write_table(result.to_pandas(), out)


def run_simulation(
    model: str,
    until: float,
    points: int,
    method: str,
    paths: int | None,
    summary: bool,
    cost: bool,
    out: str | None,
    plot: str | None,
    kind: str,
    show: Sequence[str],
    settings: Sequence[str],
    extensions: Sequence[str],
    seed: int | None,
    inputs: str | None,
    checkpoint: str | None,
) -> None:
    net = chosen_model(model, settings, extensions)
    ts = times_until(net, until, points)
    formats = (".csv", ".tsv") if summary else (".csv", ".tsv", ".nc")
    if cost:
        events, seconds = predict_cost(supply_for(net, inputs).expand(net), ts, paths or 1)
        click.echo(f"About {events:.3g} events in each path, and {seconds:.2g} s in all.")
        return
    if out and require_writable(out).suffix.lower() not in formats:
        raise JaxrnError(
            f"Cannot write {out} in that format. End its name in one of {listing(formats)}."
        )
    if summary and (show or kind != "auto"):
        raise JaxrnError("--kind and --show need the paths, which --summary does not keep.")
    structure = net._structure
    readable = list(structure.readable)
    readable += [fired_name(channel.name) for channel in structure.channels if channel.name]
    for name in show:
        require_choice("quantity", name, readable)
    if plot:
        from .._plots.style import require_image_path, save_figure

        require_image_path(plot)
    keep = "summary" if summary else "paths"
    result = simulate(net, ts, method, paths, seed, keep=keep, inputs=inputs, checkpoint=checkpoint)
    if seed is None and result.seed is not None:
        click.echo(f"To repeat this run, give --seed {result.seed}", err=True)
    _write(result, out)
    if plot:
        ax = result.plot(*show, kind=kind) if isinstance(result, Run) else result.plot()
        save_figure(ax.figure, plot)
