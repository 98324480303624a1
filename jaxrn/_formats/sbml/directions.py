"""Splits a reversible reaction's net rate into the rates of its two directions."""

from collections.abc import Mapping
from dataclasses import replace

from ..._language.expression import Call, Expression, Name, Number, call, names_in
from ..._language.statements import NET, Channel

_Parts = tuple[Expression | None, Expression | None]  # what is added, and what is taken away
_NEVER_NEGATIVE = (
    "exp",
    "abs",
    "sqrt",
    "cosh",
    "factorial",
    "<",
    "<=",
    ">",
    ">=",
    "==",
    "!=",
    "and",
    "or",
    "not",
)


def _sum(terms: list[Expression | None]) -> Expression | None:
    return call("+", *kept) if (kept := [term for term in terms if term is not None]) else None


class Signs:
    """Reads signs from the form of an expression alone, taking every name as positive."""

    def __init__(self, lets: Mapping[str, Expression]) -> None:
        self._lets = lets
        self._known: dict[str, _Parts | None] = {}
        self._uses: dict[str, set[str]] = {}

    def parts(self, node: Expression) -> _Parts | None:
        """Two sides that are never negative and whose difference this is, if it has such a form."""
        if isinstance(node, Number):
            return (node, None) if node.value >= 0 else (None, Number(-node.value))
        if isinstance(node, Name):
            if node.name in self._lets and node.name not in self._known:
                self._known[node.name] = None
                self._known[node.name] = self.parts(self._lets[node.name])
            inner = self._known.get(node.name, (node, None))
            return (node, None) if inner and inner[1] is None else inner
        if node.operation in _NEVER_NEGATIVE:
            return node, None
        found = [self.parts(argument) for argument in node.arguments]
        signed = [i for i, parts in enumerate(found) if parts is None or parts[1] is not None]
        if node.operation in ("+", "-", "neg") and None not in found:
            pairs = [parts for parts in found if parts]
            pairs[-1] = pairs[-1] if node.operation == "+" else pairs[-1][::-1]
            return _sum([pair[0] for pair in pairs]), _sum([pair[1] for pair in pairs])
        if (
            node.operation in ("*", "/")
            and len(signed) == 1
            and (node.operation == "*" or signed == [0])
        ):
            (i,) = signed
            if (sides := found[i]) is None:
                return None
            before, after = node.arguments[:i], node.arguments[i + 1 :]
            plus, minus = (side and Call(node.operation, (*before, side, *after)) for side in sides)
            return plus, minus
        positive = {"^": 0 not in signed, "piecewise": all(i % 2 for i in signed)}
        if positive.get(
            str(node.operation),
            not signed and node.operation in ("*", "/", "min", "max", "floor", "ceil", "tanh"),
        ):
            return node, None
        return None

    def uses(self, node: Expression) -> set[str]:
        names = set(names_in(node))
        for name in names.intersection(self._lets).difference(self._uses):
            self._uses[name] = set()
            self._uses[name] = self.uses(self._lets[name])
        return names.union(*(self._uses.get(name, ()) for name in names))


def directions(channel: Channel, reversible: bool, signs: Signs) -> list[Channel]:
    """One channel or two. Files often mislabel a reaction, so its law counts for more."""
    parts = signs.parts(channel.law)
    if parts and parts[1] is None:
        return [channel]
    made = {name for name, _ in channel.products}
    if parts and parts[0] and parts[1]:
        forward, backward = parts[0], parts[1]
        only_back = (signs.uses(backward) - signs.uses(forward)) & made
        is_used_up = not signs.uses(forward).isdisjoint(name for name, _ in channel.reactants)
        if (only_back and is_used_up) or (reversible and (only_back or not made)):
            left = tuple((name, n.value) for name, n in channel.products if isinstance(n, Number))
            right = tuple((name, Number(n)) for name, n in channel.reactants)
            if len(left) == len(made):
                back = Channel(f"{channel.name}_reverse", left, right, backward, False)
                return [replace(channel, law=forward), back]
    return [replace(channel, kind=NET) if reversible else channel]
