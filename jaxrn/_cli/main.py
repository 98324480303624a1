"""The commands and their options. Nothing heavy is imported until a command runs."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Callable
from typing import Any, TypeAlias

import click

from .. import __version__
from .._errors import JaxrnError

_Command: TypeAlias = Callable[..., None]
_Decorator: TypeAlias = Callable[[_Command], _Command]
_OBJECTS_BETWEEN_COLLECTIONS = 100_000
_COUNT = click.IntRange(min=1)


def _options(*options: _Decorator) -> _Decorator:
    def decorate(command: _Command) -> _Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


_shared = _options(
    click.option(
        "--set",
        "settings",
        multiple=True,
        metavar="NAME=VALUE",
        help="Replace a value. May be repeated.",
    ),
    click.option(
        "--with",
        "extensions",
        multiple=True,
        metavar="FILE",
        help="Add a file's statements to the model.",
    ),
    click.option("--seed", type=int, help="Seed for random numbers."),
)
_inputs = click.option(
    "--inputs", metavar="FILE", help="A table of the columns that `input` and `given` read."
)
_checkpoint = click.option(
    "--checkpoint", metavar="DIR", help="Save progress here. The same command then resumes."
)
_sampling = _options(
    click.option("--likelihood", default="ode", help="ode, lna, pclna, master or particle."),
    click.option("--method", help="nuts, map or svi. By default nuts, or map for PEtab."),
    click.option("--starts", type=_COUNT, default=32, help="Optimisations that seek the mode."),
    click.option("--particles", type=_COUNT, help="For the particle likelihood; tuned by default."),
    click.option("--chains", type=_COUNT, default=4),
    click.option(
        "--warmup",
        type=click.IntRange(min=0),
        help="Draws to discard from each chain. By default 200 to 1000, as the posterior needs.",
    ),
    click.option("--draws", type=_COUNT, default=1000, help="Draws to keep from each chain."),
    click.option("--target-accept", type=float, default=0.8, help="Raise it if draws diverge."),
    click.option(
        "--verify", is_flag=True, help="Check the fit against the exact likelihood, and correct it."
    ),
    _checkpoint,
)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(__version__, prog_name="jaxrn")
def jaxrn() -> None:
    """Simulate, analyse and fit stochastic reaction networks.

    MODEL is a file, or a catalogue name such as brusselator.
    """


@jaxrn.command()
@click.argument("model")
@click.argument("data", required=False)
@_sampling
@click.option(
    "--out",
    metavar="DIR",
    default="jaxrn-fit",
    help="Folder for posterior.nc, summary.csv and fit.png.",
)
@click.option("--time", metavar="COLUMN", help="The time column, if its name does not say so.")
@click.option(
    "--decimal", type=click.Choice([".", ","]), help="The data's decimal mark, if ambiguous."
)
@click.option("--encoding", help="The data's code page, if not Unicode.")
@click.option(
    "--experiment",
    multiple=True,
    metavar="COLUMN",
    help="The column that labels each experiment. May be repeated.",
)
@click.option(
    "--ignore", multiple=True, metavar="COLUMN", help="A column to pass over. May be repeated."
)
@click.option("--snapshots", is_flag=True, help="Each row is a different cell.")
@_inputs
@click.option("--sheet", help="The sheet of a workbook.")
@click.option(
    "--time-unit", metavar="UNIT", help="The model's unit for dates and durations, such as minutes."
)
@click.option(
    "--origin",
    type=click.Choice(["table", "experiment"]),
    help="Count times from the table's first, or from each experiment's.",
)
@_shared
def fit(**options: Any) -> None:
    """Fit MODEL to the table DATA, and print the posterior's summary.

    A PEtab problem's YAML file stands for both.
    """
    from .fit import run_fit

    run_fit(**options)


@jaxrn.command()
@click.argument("fit")
@click.option("--until", type=float, required=True, metavar="T", help="The last time.")
@click.option(
    "--changes", multiple=True, metavar="TEXT", help="Model text for a scenario. May be repeated."
)
@click.option(
    "--points",
    type=click.IntRange(min=2, max=10**6),
    help="Times from t0 to T: 101, or as far apart as the data's if firings are observed.",
)
@click.option("--experiment", metavar="LABEL", help="Take this experiment's conditions and doses.")
@_inputs
@click.option("--smooth", is_flag=True, help="Go on from the path that the data show.")
@click.option("--draws", type=_COUNT, default=1000, help="The most paths to make.")
@click.option("--method", help="ode, ssa, tau, cle or lna. By default it suits the fit.")
@click.option(
    "--out", metavar="FILE", help="Write the bands to .csv or .tsv, or every path to .nc."
)
@click.option("--plot", metavar="FILE", help="Draw the bands to a .png, .pdf or .svg file.")
@click.option(
    "--show", multiple=True, metavar="NAME", help="A quantity for --plot. May be repeated."
)
@click.option("--seed", type=int, help="Seed for random numbers.")
def predict(**options: Any) -> None:
    """Predict from FIT, a saved fit or its folder, and print medians and 90% bands as CSV."""
    from .predict import run_prediction

    run_prediction(**options)


@jaxrn.command()
@_sampling
@click.option(
    "--out",
    metavar="DIR",
    default="jaxrn-demo",
    help="Folder for posterior.nc, summary.csv and fit.png.",
)
@_shared
def demo(**options: Any) -> None:
    """Fit Lotka-Volterra dynamics to lynx and hare pelts, 1900 to 1920."""
    from .fit import demo_data, run_fit

    run_fit("lynx_hare", demo_data(), catalogue_only=True, **options)


@jaxrn.command()
@click.argument("model")
@click.option("--until", type=float, required=True, metavar="T", help="The last time.")
@click.option(
    "--points",
    type=click.IntRange(min=2, max=10**8),
    default=101,
    help="Times to record, from t0 to T.",
)
@click.option("--method", default="ode", help="ode, ssa, tau, cle, lna or pclna.")
@click.option("--paths", type=_COUNT, help="Simulate an ensemble of this many paths.")
@click.option("--summary", is_flag=True, help="Keep only the ensemble's mean, sd and range.")
@click.option(
    "--cost", is_flag=True, help="Predict an exact simulation's events and time, and stop."
)
@click.option("--out", metavar="FILE", help="Write a .csv, .tsv or .nc file instead of printing.")
@click.option(
    "--kind",
    type=click.Choice(["auto", "paths", "bands", "histogram", "phase"]),
    default="auto",
    help="What --plot draws.",
)
@click.option(
    "--show", multiple=True, metavar="NAME", help="A quantity for --plot. May be repeated."
)
@click.option("--plot", metavar="FILE", help="Draw the result to a .png, .pdf or .svg file.")
@_inputs
@_checkpoint
@_shared
def simulate(**options: Any) -> None:
    """Simulate MODEL, and print the result as CSV."""
    from .simulate import run_simulation

    run_simulation(**options)


@jaxrn.command()
@click.argument("model")
@click.option("--vary", metavar="NAME=LOW:HIGH", help="Find the bifurcations over this range.")
@click.option(
    "--plot",
    metavar="FILE",
    help="Draw the bifurcation diagram, or without --vary the phase portrait.",
)
@_shared
def analyse(**options: Any) -> None:
    """Report MODEL's equilibria, cycles and bifurcations, and suggest a simulation method."""
    from .analyse import run_analysis

    run_analysis(**options)


@jaxrn.command()
@click.argument("model")
@click.option("--until", type=float, metavar="T", help="The last time, for paths or variances.")
@click.option(
    "--points", type=click.IntRange(min=2, max=10**6), default=101, help="Times from t0 to T."
)
@click.option(
    "--of",
    help="paths, variance, equilibrium, period, radius or frequency. By default paths with "
    "--until, and else equilibrium.",
)
@click.option(
    "--param", multiple=True, metavar="NAME", help="An input. May be repeated; all by default."
)
@click.option("--method", default="ode", help="ode, or ssa for the mean of exact paths.")
@click.option("--paths", type=_COUNT, default=10_000, help="Pairs of exact paths for each input.")
@click.option("--out", metavar="FILE", help="Also write the table to a .csv or .tsv file.")
@click.option("--plot", metavar="FILE", help="Draw the ranking.")
@click.option("--show", metavar="SPECIES", help="Draw this species' derivatives over time instead.")
@_inputs
@_shared
def sensitivity(**options: Any) -> None:
    """Rank MODEL's parameters, starts and size by their effect on a result."""
    from .sensitivity import run_sensitivity

    run_sensitivity(**options)


def _collect_less_garbage() -> None:
    """Imports and tracing make objects that last, so Python's searches among them find little."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def main(arguments: list[str] | None = None) -> None:
    os.environ.setdefault("MPLBACKEND", "agg")
    if arguments is None:  # the process is ours
        _collect_less_garbage()
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: click.echo(f"Warning: {message}", err=True)
        try:
            jaxrn.main(arguments, prog_name="jaxrn", standalone_mode=False)
        except click.ClickException as fault:
            fault.show()
            sys.exit(2)
        except JaxrnError as fault:
            click.echo(f"Error: {fault}", err=True)
            sys.exit(2)
        except click.Abort:
            click.echo("Interrupted. Earlier results are untouched.", err=True)
            if patience := sys.modules.get("jaxrn._patience"):  # importing it would load JAX
                patience.leave_if_compiling()
            sys.exit(130)
