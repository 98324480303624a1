"""`jaxrn sensitivity`."""

from collections.abc import Sequence

import click

from .._arrays import key_words, seed_of
from .._formats.files import require_writable
from .._formats.spreadsheets import write_table
from .._sensitivity.sensitivity import sensitivity
from .model import chosen_model, times_until


def run_sensitivity(
    model: str,
    until: float | None,
    points: int,
    of: str | None,
    param: Sequence[str],
    out: str | None,
    plot: str | None,
    show: str | None,
    settings: Sequence[str],
    extensions: Sequence[str],
    seed: int | None,
    method: str,
    paths: int,
    inputs: str | None,
) -> None:
    net = chosen_model(model, settings, extensions)
    if out:
        require_writable(out)
    if plot:
        from .._plots.style import require_image_path, save_figure

        require_image_path(plot)
    ts = None if until is None else times_until(net, until, points)
    key = key_words(seed)
    of = of or ("equilibrium" if ts is None else "paths")
    result = sensitivity(
        net, ts, of, params=param or None, method=method, paths=paths, key=key, inputs=inputs
    )
    if seed is None and result.standard_error:
        click.echo(f"To repeat this run, give --seed {seed_of(key)}", err=True)
    click.echo(repr(result))
    if out:
        write_table(result.table().reset_index(names="input"), out)
    if plot:
        save_figure(result.plot(show).figure, plot)
