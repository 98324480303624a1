"""`ODE`: the settings of every differential-equation solve, and the solvers that they select."""

import math
from dataclasses import dataclass, field, replace

import diffrax

from .._arrays import Numeric
from .._errors import JaxrnError, UnsupportedError, require_choice, require_count, require_positive
from .diffrax_solvers import Solver, adapted, require_usable
from .explicit import Explicit
from .rosenbrock import Rosenbrock

_EXPLICIT_STEPS = 10_000
_EXPLICIT_STEPS_PER_INTERVAL = 30
# A short state leaves vector lanes idle, so more of its sensitivities are worthwhile.
_FEWEST_INPUTS = 8
_FREE_SENSITIVITIES = 400
_FREE_STIFF_SENSITIVITIES = 150  # each of them also takes a linear solve at each stage
_LEAST_COMPONENTS = 10
_NEWTON_ATOL = 1e-6  # of rtol: an implicit solver's root finder needs some absolute tolerance


@dataclass(frozen=True)
class ODE:
    """Settings for solving the rate equations and the equations built on them.

    Args:
        rtol: The error allowed in one step, relative to each species' own amount.
        atol: An absolute error to allow as well. By default there is next to none, so results do
            not depend on units.
        solver: "auto" tries diffrax's Tsit5, and starts again with a Rosenbrock method if that
            needs too many steps. For rate equations of 25 species or more, it is "stiff".
            "explicit" and "stiff" use one alone. Any adaptive diffrax solver for ODEs may be given
            instead.
        max_steps: The most steps to take, besides one for each output time.
        max_pending: The most events that may be waiting out their delays at once.
        gradient: How `jax.grad` and `fit` differentiate a solve. "forward" solves for the
            sensitivity to each input. "adjoint" costs a few solves, however many inputs there are.
            "auto" chooses by their number and by the size of the equations.
    """

    rtol: float = 1e-8
    atol: float | None = None
    solver: str | Solver = "auto"
    max_steps: int = 1_000_000
    max_pending: int = field(default=100, kw_only=True)
    gradient: str = field(default="auto", kw_only=True)
    # Set by a caller that reverses the solve at once, so that the tape is not kept for long.
    _is_recorded: bool = field(default=False, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        require_positive("rtol", self.rtol, below=1)
        if self.atol is not None and self.atol != 0:
            require_positive("atol", self.atol)
        require_count("max_steps", self.max_steps)
        require_count("max_pending", self.max_pending)
        if isinstance(self.solver, str):
            require_choice("solver", self.solver, ("auto", "explicit", "stiff"))
        else:
            require_usable(self.solver)
        require_choice("gradient", self.gradient, ("auto", "forward", "adjoint"))
        if self.gradient == "adjoint" and not _is_reversible(self.solver):
            raise UnsupportedError(
                f"The adjoint cannot reverse the steps of {type(self.solver).__name__}. Use "
                f"solver='stiff', an explicit Runge-Kutta solver, or gradient='forward'."
            )


def _is_reversible(solver: str | Solver) -> bool:
    return isinstance(solver, str | diffrax.AbstractERK)


def adjoint_advantage(ode: ODE, inputs: int, components: int) -> float:
    """About how many adjoints cost as much as the sensitivities. Below one, use those instead."""
    if ode.gradient != "auto":
        return math.inf if ode.gradient == "adjoint" else 0.0
    if not _is_reversible(ode.solver):
        return 0.0
    may_be_stiff = isinstance(ode.solver, str) and ode.solver != "explicit"
    free = _FREE_STIFF_SENSITIVITIES if may_be_stiff else _FREE_SENSITIVITIES
    return inputs / (_FEWEST_INPUTS + free / (components + _LEAST_COMPONENTS))


def forwards(ode: ODE) -> ODE:
    """For derivatives that are known to be taken in forward mode."""
    return replace(ode, gradient="forward", _is_recorded=False)


class ExplicitTry(ODE):
    """The first half of "auto", which fails where that would start again."""


def attempts(ode: ODE) -> list[ODE]:
    """Settings for an eager call to try in turn, so that it compiles only the solver that runs."""
    if not isinstance(ode.solver, str) or ode.solver != "auto":
        return [ode]
    return [ExplicitTry(**vars(ode)), replace(ode, solver="stiff")]


def checked_settings(ode: ODE | None, default: ODE = ODE()) -> ODE:
    if ode is not None and not isinstance(ode, ODE):
        raise JaxrnError(f"ode must be jaxrn.ODE(...); got {ode!r:.80}.")
    return ode or default


def explicit_budget(intervals: Numeric) -> Numeric:
    """The steps that "auto" grants the explicit solver before it calls the problem stiff."""
    return _EXPLICIT_STEPS + _EXPLICIT_STEPS_PER_INTERVAL * intervals


def diffrax_solver(ode: ODE, choice: str | Solver, depth: int) -> Solver:
    if isinstance(choice, str):
        return Rosenbrock(depth) if choice == "stiff" else Explicit()
    return adapted(choice, ode.rtol, ode.atol or _NEWTON_ATOL * ode.rtol)
