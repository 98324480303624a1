"""What a derivative of a solve may miss, known from the model's structure alone."""

from .._kinetics.switches import JUMPS, switches, thawed
from .._kinetics.triggers import triggers
from .._language.expression import TIME, Call, names_in, walk
from .._network.printing import expression_text
from .._network.structure import Structure


def derivative_caveats(structure: Structure) -> list[str]:
    """A sentence for each reason why a derivative through the solver may be wrong."""
    # A jump on parameters that events set happens at those events, whose movement is followed.
    moving = {TIME, *structure.species}.difference(structure.held)
    found = switches(structure)
    jumps = [jump for jump in found.others if not moving.isdisjoint(found.structure.inputs(jump))]
    caveats = []
    if jumps:
        caveats.append(
            f"If a rate jumps at '{expression_text(thawed(jumps[0]))}', this derivative misses the "
            f"movement of that jump."
        )
    watch = triggers(structure)
    for written, threshold in zip(watch.watched, watch.thresholds, strict=True):
        inner = (n for n in walk(*threshold.arguments) if isinstance(n, Call))
        if any(n.operation in JUMPS and not moving.isdisjoint(names_in(n)) for n in inner):
            caveats.append(
                f"If '{expression_text(written)}' turns true by a jump, this derivative misses the "
                f"movement of that event. Compare the quantity itself, as in X >= 2."
            )
    return caveats
