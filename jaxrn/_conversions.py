"""What a `Network` converts itself to: the one place where its methods reach later layers.

Each function imports what it needs, so that saving text loads neither diffrax nor libSBML.
"""

from typing import TYPE_CHECKING

from ._network.network import Network, checked

if TYPE_CHECKING:
    import diffrax

    from ._formats.files import PathLike


def to_sbml(net: Network) -> str:
    from ._formats.sbml.writing import sbml_text

    return sbml_text(checked(net))


def to_file(net: Network, path: "PathLike") -> None:
    from ._formats.model_files import save_model

    save_model(net, path)


def to_ode_term(net: Network) -> "diffrax.ODETerm":
    from ._equations.diffrax_term import rate_equations_term

    return rate_equations_term(checked(net))
