"""What a derivative of a solve may miss, known from the model's structure alone."""

from .._network.expression import TIME
from .._network.printing import expression_text
from .._network.structure import Structure
from .._network.switches import switches, thawed


def derivative_caveats(structure: Structure) -> list[str]:
    """A sentence for each reason why a derivative through the solver may be wrong."""
    # A jump on parameters that events set happens at those events, whose movement is followed.
    moving = {TIME, *structure.species}.difference(structure.held)
    found = switches(structure)
    jumps = [jump for jump in found.others if not moving.isdisjoint(found.structure.inputs(jump))]
    return [
        f"If a rate jumps at '{expression_text(thawed(jump))}', this derivative misses the "
        f"movement of that jump."
        for jump in jumps[:1]
    ]
