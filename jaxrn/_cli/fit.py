"""`jaxrn fit` and `jaxrn demo`."""

import dataclasses
import functools
import importlib.resources
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from .._errors import JaxrnError, listing, warn
from .._formats.files import require_writable
from .._formats.petab.loading import Loaded, loaded
from .._formats.petab.writing import result_paths
from .._formats.spreadsheets import write_table
from .._formats.tables import Data, read_data
from .._network.network import Network
from .model import amended, chosen_model, is_petab

if TYPE_CHECKING:
    from .._fitting.result import Fit
    from .._solve.settings import ODE

_TABLE_OPTIONS = (
    *("time", "decimal", "encoding", "sheet", "time_unit", "origin"),
    *("experiment", "ignore", "snapshots"),
)


def demo_data() -> str:
    return str(importlib.resources.files("jaxrn.models") / "lynx_hare.csv")


def _draw(result: "Fit", first: Path) -> Iterator[Path]:
    """Every page of the fit, and the other kinds of plot that it has. Yields each file written."""
    from .._fitting.figures import pages_of
    from .._plots.style import save_figure

    for page in range(1, len(pages_of(result._posterior)) + 1):
        path = first if page == 1 else first.with_stem(f"{first.stem}-{page}")
        save_figure(result.plot(page=page), path)
        yield path
    has_effects = any(draws.ndim > 2 for draws in result.samples.values())
    kinds = {
        "population": has_effects,
        "derived": bool(result.derived),
        "waterfall": result.starts is not None,
    }
    for kind, applies in kinds.items():
        if applies:
            save_figure(result.plot(kind=kind), first.with_stem(kind))
            yield first.with_stem(kind)


def _prepare_outputs(net: Network, table: Data, options: dict[str, Any], ode: "ODE") -> None:
    """Load and compile what drawing and saving will need."""
    from .._fitting.figures import rehearse
    from .._likelihoods.table import likelihood_named
    from .._observation.study import study_of
    from .._solve.settings import ODE

    settings = dataclasses.replace(ode, max_steps=ODE.max_steps)  # as a finished fit has them
    draws = options["draws"] * (options["chains"] if options["method"] == "nuts" else 1)
    rehearse(study_of(net, table), likelihood_named(options["likelihood"], settings), draws)
    importlib.import_module("h5netcdf")


def _verify(result: "Fit", out: Path, progress: bool, checkpoint: str | None) -> None:
    from .._plots.style import save_figure

    own = None if checkpoint is None else Path(checkpoint) / "verify"
    check = result.verify(progress=progress, checkpoint=own)
    click.echo(f"\n{check}")
    corrected, table, picture = (
        require_writable(out / name) for name in ("corrected.nc", "verify.csv", "verify.png")
    )
    check.corrected.save(corrected)
    write_table(check.summary().assign(reliable=check.reliable).reset_index(names="name"), table)
    save_figure(check.plot(), picture)
    click.echo(f"Wrote {corrected}, {table} and {picture}", err=True)


def _problem(path: str, data: str | None, reading: dict[str, Any], out: str) -> Loaded:
    given = [f"--{name.replace('_', '-')}" for name, value in reading.items() if value]
    if given or data is not None:
        extra = listing(given if data is None else [data, *given])
        raise JaxrnError(f"A PEtab problem names and describes its own data. Leave out {extra}.")
    problem = loaded(path)
    result_paths(problem.problem.files, out)
    return problem


def run_fit(
    model: str,
    data: str | None,
    out: str,
    settings: Sequence[str],
    extensions: Sequence[str],
    seed: int | None,
    catalogue_only: bool = False,
    verify: bool = False,
    **options: Any,
) -> None:
    reading = {name: options.pop(name) for name in _TABLE_OPTIONS if name in options}
    problem = _problem(model, data, reading, out) if is_petab(model) else None
    if problem is not None:
        net = amended(problem.net, settings, extensions)
        table = problem.data
    elif data is None:
        raise click.UsageError("Missing argument 'DATA'. Only a PEtab problem has its own.")
    else:
        net = chosen_model(model, settings, extensions, catalogue_only)
        table = read_data(data, **reading)
    options["method"] = options.get("method") or ("nuts" if problem is None else "map")
    posterior, summary, picture = (
        require_writable(Path(out) / name) for name in ("posterior.nc", "summary.csv", "fit.png")
    )
    set_names = {setting.partition("=")[0].strip() for setting in settings}
    for name in sorted(set_names & {prior.name for prior in net._structure.priors}):
        warn(f"{name} has a prior, so it is still fitted: --set only suggests where to start.")

    from .._fitting.fitting import fit
    from .._fitting.meanwhile import meanwhile
    from .._fitting.petab_results import write_results

    with meanwhile(functools.partial(_prepare_outputs, net, table, options)):
        result = fit(net, table, key=seed or 0, **options)
    click.echo(result._tables())
    result.save(posterior)
    write_table(result.summary().reset_index(names="name"), summary)
    written = [posterior, summary]
    if result.derived:
        written.append(summary.with_stem("derived"))
        write_table(result.derived_summary().reset_index(names="name"), written[-1])
    if problem is not None:
        written += write_results(result, problem, out)
    written += _draw(result, picture)
    click.echo(f"Wrote {listing(written[:-1])} and {written[-1]}", err=True)
    if verify:  # last, so that the fit is kept if it cannot be checked
        _verify(result, Path(out), options.get("progress", True), options.get("checkpoint"))
