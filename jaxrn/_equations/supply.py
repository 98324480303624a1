"""What `inputs=` means to a function that runs one experiment."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from .._network.network import Network
from .._network.tables import Tables, expanded

if TYPE_CHECKING:
    from .._formats.tables import Table


class Supply(NamedTuple):
    """Doses and inputs that are read already, and which experiment's to use."""

    tables: Tables = Tables()
    experiment: float = 0.0

    def expand(
        self, net: Network, reactions: Sequence[str] | None = None, by_events: bool = True
    ) -> Network:
        return expanded(net, self.tables, self.experiment, reactions=reactions, by_events=by_events)


Inputs: TypeAlias = "Table | Supply | None"


def supply_for(net: Network, inputs: Inputs) -> Supply:
    structure = net._structure
    if isinstance(inputs, Supply):
        return inputs
    if inputs is None and not structure.table_inputs and not structure.dose_columns:
        return Supply()
    # These bring in pandas, which a simulation with no table should not wait for.
    from .._formats.input_tables import matched_source, tables_for
    from .._formats.tables import read_data

    sources = [] if inputs is None else [matched_source(structure, read_data(inputs), [""])]
    return Supply(tables_for(structure, sources, net.t0))
