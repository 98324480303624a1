"""Checks on a network's numbers, made in NumPy before anything compiles."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._arrays import Numeric, is_traced
from .._errors import JaxrnError, UnsupportedError
from .._language.expression import TIME, Call, Expression, Name, walk
from .._language.families import argument_fault, noise_families
from .._language.operations import evaluate
from .._language.statements import EXACT, JUMP, NET, RULE
from .numbers import Numbers
from .printing import channel_text, event_text, observation_text
from .program import Program
from .scope import Scope, program_of
from .structure import SIZE, START_TIME, Structure

# A start such as 0.3 - 0.1 - 0.2 is below zero only by rounding.
ROUNDING = 1e-12


def _is_net_rate(structure: Structure, law: Expression) -> bool:
    """Whether a law holds a difference, as the net rate of a reversible reaction does."""
    used = structure.inputs(law)
    lets = [structure.let_expressions[name] for name in used if name in structure.let_expressions]
    return any(
        isinstance(n, Call) and (n.operation == "-" or callable(n.operation))
        for n in walk(law, *lets)
    )


class _Screen(NamedTuple):
    """What `_check_reactions` evaluates, and which of those values may be negative."""

    program: Program
    is_signed: np.ndarray


@functools.lru_cache(maxsize=64)
def _screen(structure: Structure) -> _Screen:
    is_signed: dict[Expression, bool] = {}
    for channel in structure.channels:
        law, *coefficients = channel.expressions
        is_net = channel.kind != JUMP or (
            not structure.is_constant(law) and _is_net_rate(structure, law)
        )
        is_signed[law] = is_signed.get(law, True) and is_net
        is_signed |= dict.fromkeys(coefficients, False)
    signs = np.array(list(is_signed.values()), bool)
    return _Screen(program_of(structure, tuple(is_signed)), signs)


def _passes_screen(structure: Structure, values: Numbers) -> bool:
    """A quick pass over a large network. Any doubt is left to the checks that name the fault."""
    (table, *others) = values.tables
    if others or values.loose or is_traced(table) or not np.all(np.isfinite(table)):
        return False
    program, is_signed = _screen(structure)
    start = values.vector(structure.species)
    if np.any(start[~structure.signed] < 0) or values[SIZE] <= 0:
        return False
    if not structure.settable_set.issuperset(program.constants):
        return False
    scope = Scope(structure, values, {TIME: values[START_TIME]}, start)
    results = scope.run(program)
    if is_traced(results) or not np.all(np.isfinite(results) & (is_signed | (results >= 0))):
        return False
    _check_observations(structure, scope)
    _check_schedules(structure, scope)
    return True


def check_values(structure: Structure, values: Mapping[str, Numeric]) -> None:
    """Raise on a value that no method can use. Traced values are judged later, by a status."""
    if isinstance(values, Numbers) and _passes_screen(structure, values):
        return
    known = {name: np.asarray(value) for name, value in values.items() if not is_traced(value)}
    for name, value in known.items():
        if np.any(np.isnan(value)) or (
            np.any(np.isinf(value)) and name not in structure.parameters
        ):
            raise JaxrnError(f"{name} is {value}, but must be a finite number.")
    if np.any(known.get(SIZE, 1) <= 0):
        raise JaxrnError(f"size is {np.min(known[SIZE]):g}, but must be positive.")
    starts = {name: known[name] for name in structure.species if name in known}
    largest = max((np.max(np.abs(start)) for start in starts.values()), default=0.0)
    derived = {value.name for value in structure.derived}
    for name, start in starts.items():
        lowest = -ROUNDING * largest if name in derived else 0
        if name in structure.amounts and np.any(start < lowest):
            raise JaxrnError(
                f"{name} starts at {np.min(start):g}, but an amount cannot be negative."
            )
    if len(known) == len(values):
        state = [np.maximum(s, 0) if n in structure.amounts else s for n, s in starts.items()]
        scope = structure.scope(known, known[START_TIME], state)
        _check_reactions(structure, scope)
        _check_observations(structure, scope)
        _check_schedules(structure, scope)


def _check_reactions(structure: Structure, scope: Mapping[str, Numeric]) -> None:
    for channel in structure.channels:
        if not all(name in scope for name in structure.inputs(channel.law)):  # it waits for a table
            continue
        law, *coefficients = (evaluate(e, scope, structure.amounts) for e in channel.expressions)
        if is_traced(law):  # a Python rate law, called inside a transformation
            continue
        fault = None
        if not np.all(np.isfinite(law)):
            fault = "is not a finite number at the start. Look for a division by zero"
        elif (
            np.any(law < 0)
            and channel.kind == JUMP
            and (structure.is_constant(channel.law) or not _is_net_rate(structure, channel.law))
        ):
            named = f"{channel.law.name} = " if isinstance(channel.law, Name) else ""
            fault = (
                f"is negative ({named}{np.min(law):g}). For the other direction, write another "
                f"reaction"
            )
        if fault:
            raise channel.error(f"The rate of '{channel_text(channel)}' {fault}.")
        if not all(np.all((c >= 0) & (c < np.inf)) for c in coefficients):
            raise channel.error(
                f"A coefficient of '{channel_text(channel)}' is negative or not finite."
            )


def _check_observations(structure: Structure, scope: Mapping[str, Numeric]) -> None:
    for observation in structure.observations:
        if observation.family == EXACT:
            continue
        family = noise_families()[observation.family]
        pairs = zip(family.arguments, observation.expressions, strict=True)
        fixed = {name: evaluate(e, scope) for name, e in pairs if structure.is_constant(e)}
        if fault := argument_fault(family, fixed):
            raise observation.error(f"'{observation_text(observation)}' is not valid: {fault}.")


def _check_schedules(structure: Structure, scope: Mapping[str, Numeric]) -> None:
    for event in structure.events:
        if event.delay is not None and structure.is_constant(event.delay):
            is_known = structure.inputs(event.delay).issubset(scope)
            if is_known and not np.all(evaluate(event.delay, scope) >= 0):
                raise event.error(f"The delay of '{event_text(event)}' is negative or undefined.")
        if event.schedule is None:
            continue
        period, first, _ = (evaluate(time, scope) for time in event.schedule)
        if not np.all((period > 0) & (period < np.inf) & np.isfinite(first)):
            raise event.error(
                f"'{event_text(event)}' needs a positive, finite period and a finite first time."
            )


def require_tables_read(structure: Structure) -> None:
    """Only a function that takes a table can run a model that reads one."""
    unread = [f"when given({column})" for column in structure.dose_columns]
    unread += [f"input {e.name}" for e in structure.table_inputs if e.name in structure.varying]
    if unread:
        raise UnsupportedError(
            f"'{unread[0]}' needs a table, and this function takes none. Use simulate, moments, "
            f"sensitivity or fisher_information with inputs=, or fit. An input that has a value, "
            f"as in 'u = 1', keeps it where there is no table."
        )


def require_no_queue(structure: Structure) -> None:
    for event in structure.events:
        if event.queued_for is not None:
            raise UnsupportedError(
                f"A stochastic method cannot use '{event_text(event)}', which has "
                f"{event.queued_for}. Only the ODE keeps events waiting: use 'ode'."
            )


def require_noise(structure: Structure) -> None:
    """Every stochastic method needs to know each reaction's own rate."""
    require_no_queue(structure)
    if structure.steady is not None and structure.steady.since is not None:
        raise UnsupportedError(
            "A stochastic method cannot use 'start steady from', in which time passes at rest. "
            "Use the ODE, or remove 'from'."
        )
    if not structure.channels:
        raise UnsupportedError("The model has no reactions, and so no noise. Use method='ode'.")
    for channel in structure.channels:
        if channel.kind == NET:
            raise UnsupportedError(
                f"A stochastic method cannot use '{channel_text(channel)}': its noise depends on "
                f"the rate in each direction, and only their difference is given. Write it as two "
                f"reactions, or use the ODE."
            )
        if channel.kind == RULE:
            raise UnsupportedError(
                f"A stochastic method cannot use the rate rule {channel_text(channel)}, which has "
                f"no noise. Write it as reactions, or use the ODE."
            )


def require_no_events(structure: Structure, what: str) -> None:
    for event in structure.events:
        if event.queued_for is not None:
            raise UnsupportedError(
                f"{what} does not support events, such as '{event_text(event)}', which has "
                f"{event.queued_for}. The method 'ode' does."
            )
    for event in structure.events[:1]:
        raise UnsupportedError(
            f"{what} does not support events, such as '{event_text(event)}'. The methods 'ode', "
            f"'ssa' and 'tau' do, and so does 'lna' if they are timed."
        )
