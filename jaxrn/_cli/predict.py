"""`jaxrn predict`."""

from pathlib import Path

import click
import numpy as np
import pandas as pd

from .._errors import JaxrnError
from .._fitting.result import load_fit
from .._formats.files import require_writable
from .._formats.spreadsheets import csv_text, write_table
from .._simulation.run import Run
from .model import times_until

_LEVELS = (0.05, 0.5, 0.95)


def _bands(run: Run) -> pd.DataFrame:
    """A row for each time, with the median and 90% band of every species and data column."""
    columns = {"time": np.asarray(run.ts)}
    quantities = {name: run[name] for name in (*run.species, *run.tracked)}
    quantities |= {
        f"observed {name}" if name in quantities else name: values
        for name, values in run.observed.items()
    }
    for name, paths in quantities.items():
        for level, values in zip(_LEVELS, np.quantile(paths, _LEVELS, axis=0), strict=True):
            columns[f"{name} {level:.0%}"] = values
    return pd.DataFrame(columns)


def run_prediction(
    fit: str,
    until: float,
    points: int | None,
    changes: tuple[str, ...],
    experiment: str | None,
    inputs: str | None,
    smooth: bool,
    draws: int,
    method: str | None,
    out: str | None,
    plot: str | None,
    show: tuple[str, ...],
    seed: int | None,
) -> None:
    result = load_fit(Path(fit) / "posterior.nc" if Path(fit).is_dir() else fit)
    if out and require_writable(out).suffix.lower() not in (".csv", ".tsv", ".nc"):
        raise JaxrnError(f"Cannot write {out} in that format. End its name in .csv, .tsv or .nc.")
    if smooth and (method or inputs):
        raise JaxrnError(
            "--smooth follows the experiment as it was, so takes no --method or --inputs."
        )
    if plot:
        from .._plots.style import require_image_path, save_figure

        require_image_path(plot)
    posterior = result._posterior
    net = posterior.typical(None if experiment is None else posterior.number_of(experiment))
    ts = times_until(net, until, points or 101)
    if points is None and net._structure.counted_reactions:
        # Firings are counted between output times, so those are as far apart as the data's.
        rows = posterior.study.experiments.rows.times
        gaps = np.diff(np.unique(np.append(rows[rows < np.inf], net.t0)))
        step = np.median(gaps) if len(gaps) else until - net.t0
        ts = net.t0 + step * np.arange(1, max(round((until - net.t0) / step), 1) + 1)
    text = "\n".join(changes) or None
    if smooth:
        run = result.smooth(ts, draws=draws, experiment=experiment, key=seed, changes=text)
    else:
        run = result.predict(
            ts,
            draws=draws,
            experiment=experiment,
            method=method,
            key=seed,
            changes=text,
            inputs=inputs,
        )
    click.echo(f"Predicted by '{run.method}', from {len(run.ys)} draws.", err=True)
    if out is None:
        click.echo(csv_text(_bands(run)), nl=False)
    elif out.lower().endswith(".nc"):
        run.save(out)
    else:
        write_table(_bands(run), out)
    if plot:
        save_figure(run.plot(*(show or run.observed), kind="bands").figure, plot)
