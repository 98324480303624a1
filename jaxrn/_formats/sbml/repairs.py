"""Statements that SBML allows and model text does not, put in a form that it does."""

from collections.abc import Callable, Collection, Sequence

import numpy as np

from ..._errors import JaxrnError, listing
from ..._language.expression import ZERO, Call, Expression, Name, Number, depth
from ..._language.statements import Channel, Event, Let, Statement, Value, expressions_of
from ..._language.syntax import MAX_DEPTH
from .directions import Signs

_PIECE_DEPTH = MAX_DEPTH // 2


def _is_unset(statement: Statement) -> bool:
    if not isinstance(statement, Value) or not isinstance(statement.expression, Number):
        return False
    return bool(np.isnan(statement.expression.value))


def _state(statements: Sequence[Statement]) -> set[str]:
    channels = (s for s in statements if isinstance(s, Channel))
    events = (s for s in statements if isinstance(s, Event))
    moved = {name for c in channels for name, _ in (*c.reactants, *c.products)}
    return moved | {assignment.target for event in events for assignment in event.assignments}


def with_unset_values(
    statements: list[Statement], species: Collection[str]
) -> tuple[list[Statement], list[str]]:
    """The statements, and notes on the values that are missing, if the dynamics read none.

    A species or a state that nothing reads starts at zero. Any other missing value reads as NaN.
    """
    unset = {s.name for s in statements if isinstance(s, Value) and _is_unset(s)}
    if not unset:
        return statements, []
    lets = {s.name: s.expression for s in statements if isinstance(s, Let)}
    uses = Signs(lets).uses
    needed = set().union(*map(uses, expressions_of(s for s in statements if type(s) is not Let)))
    concentrations = {f"[{name}]" for name in species}
    shown = set().union(*(uses(e) for name, e in lets.items() if name not in concentrations))
    state = _state(statements)
    for name in sorted(unset & (needed | (shown & state))):
        raise JaxrnError(f"'{name}' has no value. Give it one in the file.")
    zeros = unset.intersection({*species, *state}) - shown
    repaired = [
        (Value(s.name, ZERO) if s.name in zeros else Let(s.name, s.expression))
        if isinstance(s, Value) and s.name in unset
        else s
        for s in statements
    ]
    notes = []
    if zeros:
        notes.append(f"No start is given for {listing(sorted(zeros))}. Nothing reads it: it is 0.")
    if unknown := sorted(unset & shown):
        notes.append(
            f"No value is given for {listing(unknown)}. The dynamics do not read it, but the rules "
            f"that do are NaN."
        )
    return repaired, notes


def shallow(statements: list[Statement], fresh: Callable[[str], str]) -> list[Statement]:
    """The statements, with parts of any expression that nests too deep given names."""
    found: list[Statement] = []

    def cut(node: Expression, kind: type[Value | Let], level: int = 0) -> Expression:
        if not isinstance(node, Call):
            return node
        if level < _PIECE_DEPTH:
            return Call(node.operation, tuple([cut(a, kind, level + 1) for a in node.arguments]))
        part = kind(fresh("part"), cut(node, kind))
        found.append(part)
        return Name(part.name)

    for statement in statements:
        if all(depth(expression) <= MAX_DEPTH for expression in statement.expressions):
            found.append(statement)
        elif isinstance(statement, Value):
            found.append(statement.mapped(lambda expression: cut(expression, Value)))
        elif isinstance(statement, (Let, Channel)):
            found.append(statement.mapped(lambda expression: cut(expression, Let)))
        else:
            raise JaxrnError(f"An event's expression nests over the limit of {MAX_DEPTH} deep.")
    return found
