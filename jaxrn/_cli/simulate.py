"""`jaxrn simulate`."""

from collections.abc import Sequence

import click
import numpy as np

from .._errors import JaxrnError
from .._formats.files import require_writable
from .._formats.spreadsheets import csv_text, write_table
from .._simulation.simulate import simulate
from .model import chosen_model


def run_simulation(
    model: str,
    until: float,
    points: int,
    method: str,
    paths: int | None,
    out: str | None,
    plot: str | None,
    settings: Sequence[str],
    extensions: Sequence[str],
    seed: int | None,
) -> None:
    net = chosen_model(model, settings, extensions)
    if not net.t0 < until < np.inf:
        raise JaxrnError(
            f"--until must be a time after the model's t0 = {net.t0:g}; got {until:g}."
        )
    if out and require_writable(out).suffix.lower() not in (".csv", ".tsv"):
        raise JaxrnError(f"Cannot tell the format of {out}. End its name in .csv or .tsv.")
    if plot:
        from .._plots.style import require_image_path, save_figure

        require_image_path(plot)
    run = simulate(net, np.linspace(net.t0, until, points), method, paths, seed)
    if out:
        write_table(run.to_pandas(), out)
    else:
        click.echo(csv_text(run.to_pandas()), nl=False)
    if plot:
        save_figure(run.plot().figure, plot)
