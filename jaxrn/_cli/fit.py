"""`jaxrn fit` and `jaxrn demo`."""

import importlib.resources
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from .._errors import warn
from .._formats.files import require_writable
from .._formats.spreadsheets import write_table
from .._formats.tables import read_data
from .model import chosen_model

_TABLE_OPTIONS = ("time", "decimal", "encoding", "sheet", "time_unit", "origin")


def demo_data() -> str:
    return str(importlib.resources.files("jaxrn.models") / "lynx_hare.csv")


def run_fit(
    model: str,
    data: str,
    out: str,
    settings: Sequence[str],
    extensions: Sequence[str],
    seed: int | None,
    catalogue_only: bool = False,
    **options: Any,
) -> None:
    net = chosen_model(model, settings, extensions, catalogue_only)
    table = read_data(data, **{name: options.pop(name, None) for name in _TABLE_OPTIONS})
    posterior, summary, picture = (
        require_writable(Path(out) / name) for name in ("posterior.nc", "summary.csv", "fit.png")
    )
    set_names = {setting.partition("=")[0].strip() for setting in settings}
    for name in sorted(set_names & {prior.name for prior in net._structure.priors}):
        warn(f"{name} has a prior, so it is still fitted: --set only suggests where to start.")

    from .._fitting.fitting import fit
    from .._plots.style import save_figure

    result = fit(net, table, key=seed or 0, **options)
    rows = result.summary()
    formats = {"ess_bulk": "{:.0f}".format, "ess_tail": "{:.0f}".format, "r_hat": "{:.3f}".format}
    click.echo(rows.to_string(float_format="{:.4g}".format, formatters=formats))
    result.save(posterior)
    write_table(rows.reset_index(names="name"), summary)
    save_figure(result.plot(), picture)
    click.echo(f"Wrote {posterior}, {summary} and {picture}", err=True)
