"""Derivatives in the species as further nodes of a graph, for only the species that each reads.

This is forward mode, so a branch that is not taken adds nothing, even where it has no value.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from .._language.expression import COMPARISONS, ZERO, Name
from .graph import Applied, Graph, Pace, Product, Total

_FLAT = frozenset([*COMPARISONS, "and", "or", "not", "floor", "ceil", "round", "sign"])
Slopes = dict[int, int]  # the node that is the derivative in each species


def _terms(
    graph: Graph, number: int, node: Product | Total, known: Sequence[Slopes]
) -> Iterator[tuple[int, int, float]]:
    """The chain rule's terms, each as a species, a node and a sign."""
    if isinstance(node, Total):
        for term, sign in zip(node.terms, node.signs, strict=True):
            yield from ((i, slope, sign) for i, slope in known[term].items())
        return
    for position, factor in enumerate(node.above):
        others = [*node.above[:position], *node.above[position + 1 :], node.scale]
        for i, slope in known[factor].items():
            yield i, graph.product([*others, slope], [*node.below, node.divisor]), 1.0
    for factor in node.below:
        for i, slope in known[factor].items():
            yield i, graph.product([number, slope], [factor]), -1.0


def _of_applied(graph: Graph, node: Applied, known: Sequence[Slopes]) -> Slopes:
    if node.template.operation in _FLAT:
        return {}
    zero = graph.numbered(ZERO)
    moving = [known[k] for k in node.arguments if graph.paces[k] == Pace.STATE]
    return {
        i: graph.numbered(node._replace(tangents=tuple(each.get(i, zero) for each in moving)))
        for i in sorted(set().union(*moving))
    }


def slopes_of(graph: Graph, species: Sequence[str]) -> list[Slopes]:
    """For each node that the graph holds so far."""
    index = {Name(name): i for i, name in enumerate(species)}
    known: list[Slopes] = []
    for number, node in enumerate(list(graph.nodes)):
        if graph.paces[number] != Pace.STATE:
            known.append({})
        elif isinstance(node, Name):
            known.append({index[node]: graph.one})
        elif isinstance(node, Applied):
            known.append(_of_applied(graph, node, known))
        elif isinstance(node, (Product, Total)):
            terms = defaultdict(list)
            for i, term, sign in _terms(graph, number, node, known):
                terms[i].append((term, sign))
            known.append({i: graph.total(each) for i, each in terms.items()})
    return known
