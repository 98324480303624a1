"""The functions of model text that MathML lacks, as SBML function definitions."""

from typing import NamedTuple

import numpy as np

from ..._language.expression import ONE, ZERO, Expression, Name, Number, call

PREFIX = "jaxrn_"  # begins the id of each definition
_X, _Y = Name("x"), Name("y")
_HALF, _TWO = Number(0.5), Number(2.0)


class Definition(NamedTuple):
    arguments: tuple[str, ...]
    body: Expression


def _piecewise(*pieces: tuple[Expression, Expression], otherwise: Expression) -> Expression:
    return call("piecewise", *(part for piece in pieces for part in piece), otherwise)


def _round() -> Expression:
    """A half goes to the even neighbour, as in NumPy."""
    below = call("floor", _X)
    fraction = call("-", _X, below)
    return _piecewise(
        (below, call("<", fraction, _HALF)),
        (call("ceil", _X), call(">", fraction, _HALF)),
        otherwise=call("*", _TWO, call("floor", call("+", call("/", _X, _TWO), _HALF))),
    )


def _atan2() -> Expression:
    angle = call("atan", call("/", _Y, _X))
    is_left = call("<", _X, ZERO)
    return _piecewise(
        (angle, call(">", _X, ZERO)),
        (call("+", angle, Number(np.pi)), call("and", is_left, call(">=", _Y, ZERO))),
        (call("-", angle, Number(np.pi)), is_left),
        (Number(np.pi / 2), call(">", _Y, ZERO)),
        (Number(-np.pi / 2), call("<", _Y, ZERO)),
        otherwise=ZERO,
    )


def _sign() -> Expression:
    return _piecewise(
        (ONE, call(">", _X, ZERO)), (Number(-1.0), call("<", _X, ZERO)), otherwise=ZERO
    )


DEFINITIONS = {
    "expm1": Definition(("x",), call("-", call("exp", _X), ONE)),
    "log1p": Definition(("x",), call("log", call("+", ONE, _X))),
    "log2": Definition(("x",), call("/", call("log", _X), call("log", _TWO))),
    "mod": Definition(("x", "y"), call("-", _X, call("*", _Y, call("floor", call("/", _X, _Y))))),
    "sign": Definition(("x",), _sign()),
    "round": Definition(("x",), _round()),
    "atan2": Definition(("y", "x"), _atan2()),
}
