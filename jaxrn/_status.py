"""How a computation ended. Kernels return these codes, and eager calls turn them into errors."""

from enum import IntEnum


class Status(IntEnum):
    OK = 0
    TOO_MANY_STEPS = 1
    BLEW_UP = 2
    INVALID_VALUE = 3
    NEGATIVE_RATE = 4
    BAD_PROPENSITY = 5
    COUNT_LIMIT = 6
    EVENT_LIMIT = 7
    TOO_STIFF = 8
    LEFT_REFERENCES = 9
    BAD_EVENT = 10


ADVICE = {
    Status.TOO_MANY_STEPS: (
        "it ran out of steps. Raise max_steps or rtol in jaxrn.ODE(...), keep the default solver, "
        "which handles stiffness, or look for a rate that switches back and forth"
    ),
    Status.BLEW_UP: (
        "the solution blows up, or a rate stops being a number. Shorten the times, or look for "
        "unchecked growth, a division by zero, the logarithm of a negative number, or events that "
        "never stop firing"
    ),
    Status.INVALID_VALUE: (
        "a rate constant, start, size or noise parameter is out of range, or the times are out "
        "of order. Check the values and the priors' ranges"
    ),
    Status.NEGATIVE_RATE: (
        "a rate became negative, so the noise is undefined. Write a reversible law as two reactions"
    ),
    Status.BAD_PROPENSITY: (
        "a propensity is negative or not a finite number, or a Python rate law jumps in time. "
        "Write a reversible law as two reactions, and a pulse in model text"
    ),
    Status.COUNT_LIMIT: "a count passed the limit of 9e15. Look for unchecked growth",
    Status.EVENT_LIMIT: (
        "it needs more events than the limit. Look for unchecked growth, lower size, use an "
        "approximate method, or raise the limit, as in jaxrn.SSA(max_events=1e11)"
    ),
    Status.LEFT_REFERENCES: (
        "it went so far from every reference that the phase-corrected LNA broke down. "
        "Use method='ssa' or 'cle'"
    ),
    Status.BAD_EVENT: (
        "an event made a count negative or not a number, or events set one another off without "
        "end. Bound the value, as in max(A - 5, 0)"
    ),
    Status.TOO_STIFF: (
        "it needs more steps than the limit, since the model is stiff or grows without bound. "
        "Use method='ssa' or 'lna', or raise max_steps or tolerance in jaxrn.CLE(...)"
    ),
}
