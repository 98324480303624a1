"""The rate equations as LaTeX, for notebooks."""

import re

from .._language.expression import ONE, Call, Expression, Name, Number, call
from .printing import ATOM, binding, needs_brackets, operation_name, rate_expression
from .structure import Structure

_GREEK = frozenset(
    [
        "alpha",
        "beta",
        "gamma",
        "delta",
        "epsilon",
        "zeta",
        "eta",
        "theta",
        "kappa",
        "lambda",
        "mu",
        "nu",
        "xi",
        "rho",
        "sigma",
        "tau",
        "phi",
        "chi",
        "psi",
        "omega",
    ]
)
_LATEX_SYMBOLS = {
    "*": r"\,",
    "<=": r"\le",
    ">=": r"\ge",
    "==": "=",
    "!=": r"\ne",
    "and": r"\land",
    "or": r"\lor",
}


def _name_latex(name: str) -> str:
    if name in _GREEK:
        return rf"{{\{name}}}"
    escaped = re.sub(r"[^\w\[\]]", "", name).replace("_", r"\_")
    return escaped if len(name) == 1 else rf"\mathrm{{{escaped}}}"


def _latex(node: Expression) -> str:
    if isinstance(node, Number):
        return re.sub(r"e\+?(-?)0*(\d+)", r"{\\times}10^{\1\2}", f"{node.value:g}")
    if isinstance(node, Name):
        return _name_latex(node.name)
    bare = [_latex(argument) for argument in node.arguments]
    parts = [rf"\left({p}\right)" if needs_brackets(node, i) else p for i, p in enumerate(bare)]
    operation = operation_name(node)
    if operation == "/":
        return rf"\frac{{{bare[0]}}}{{{bare[1]}}}"
    if operation == "^":
        return f"{{{parts[0]}}}^{{{bare[1]}}}"
    if operation == "neg":
        return f"-{parts[0]}"
    if binding(node) == ATOM:
        return rf"{_name_latex(operation)}\left({', '.join(parts)}\right)"
    return f" {_LATEX_SYMBOLS.get(operation, operation)} ".join(parts)


def equations_latex(structure: Structure) -> str:
    terms = [""] * len(structure.species)
    for channel, change in zip(structure.channels, structure.changes, strict=True):
        rate = rate_expression(channel)
        factors = rate.arguments if isinstance(rate, Call) and rate.operation == "*" else (rate,)
        for index, amount in change.items():
            loses = isinstance(amount, Number) and amount.value < 0
            amount = call("neg", amount) if loses else amount
            product = Call("*", factors if amount == ONE else (amount, *factors))
            terms[index] += (" - " if loses else " + ") + _latex(product)
    rows = [
        rf"\frac{{d{_name_latex(name)}}}{{dt}} &= {total.removeprefix(' + ') or 0}"
        for name, total in zip(structure.species, terms, strict=True)
    ]
    rows += [f"{_name_latex(let.name)} &= {_latex(let.expression)}" for let in structure.lets]
    return "$$\\begin{aligned}" + r" \\ ".join(rows) + "\\end{aligned}$$"
