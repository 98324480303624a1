"""The statements that make up a model, whether they came from text, Python or a file."""

import re
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from .._errors import JaxrnError
from .expression import Expression

EXACT = "Exact"


@dataclass(frozen=True)
class Place:
    """Where a statement stands in model text. Lines and columns count from one."""

    source: str
    line: int
    column: int
    text: str

    def error(
        self, message: str, offset: int = 0, kind: type[JaxrnError] = JaxrnError
    ) -> JaxrnError:
        column = self.column + offset
        first = max(column - 60, 0)
        shown = "".join(c if c.isprintable() else " " for c in self.text[first : first + 120])
        return kind(
            f"{self.source}, line {self.line}, column {column}: {message}\n"
            f"    {shown}\n    {' ' * (column - 1 - first)}^"
        )


@dataclass(frozen=True)
class _Statement:
    place: Place | None = field(default=None, compare=False, repr=False, kw_only=True)

    def error(self, message: str, at: str | None = None) -> JaxrnError:
        """An error that points at this statement, or at the name `at` within it."""
        if self.place is None:
            return JaxrnError(message)
        rest = self.place.text[self.place.column - 1 :]
        found = re.search(rf"(?<![^\W\d]){re.escape(at)}(?!\w)", rest) if at else None
        return self.place.error(message, found.start() if found else 0)


@dataclass(frozen=True)
class Channel(_Statement):
    """One direction of a reaction. `law` is the mass-action constant, or the whole rate."""

    name: str | None
    reactants: tuple[tuple[str, float], ...]
    products: tuple[tuple[str, Expression], ...]
    law: Expression
    mass_action: bool

    @property
    def expressions(self) -> tuple[Expression, ...]:
        return (self.law, *(coefficient for _, coefficient in self.products))


@dataclass(frozen=True)
class Value(_Statement):
    """`name = expression`: a parameter, a start, `size` or `t0`."""

    name: str
    expression: Expression

    @property
    def expressions(self) -> tuple[Expression, ...]:
        return (self.expression,)


@dataclass(frozen=True)
class Let(_Statement):
    name: str
    expression: Expression

    @property
    def expressions(self) -> tuple[Expression, ...]:
        return (self.expression,)


@dataclass(frozen=True)
class Prior(_Statement):
    """`distribution` holds a NumPyro distribution that model text cannot name."""

    name: str
    family: str
    expressions: tuple[Expression, ...]
    distribution: Any = None


@dataclass(frozen=True)
class Observation(_Statement):
    """How the data column `name` arises. The family `EXACT` has one argument, the value."""

    name: str
    family: str
    expressions: tuple[Expression, ...]


Statement: TypeAlias = Channel | Value | Let | Prior | Observation
