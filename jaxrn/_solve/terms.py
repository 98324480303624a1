"""One interval of a system, or one leg of it, as the diffrax term that a solver steps."""

from collections.abc import Callable

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._arrays import Numeric
from .._kinetics.sparsity import Pattern
from .system import Entries, Index, System


class SparseTerm(diffrax.ODETerm):
    """A term that knows the Jacobian of its state without the sensitivities."""

    pattern: Pattern = eqx.field(static=True)
    entries: Callable[[Numeric, PyTree], Entries]


def term_of(system: System, i: Index, leg: PyTree, args: PyTree) -> diffrax.ODETerm:
    def field(s: Numeric, y: PyTree, _: None) -> PyTree:
        slopes = system.field(i, s, y, leg, args)
        # Stacking after the sensitivities are taken leaves their direction last, where it
        # vectorises.
        return jax.tree.map(lambda _, rows: jnp.asarray(rows), y, slopes)

    jacobian = system.jacobian
    if jacobian is None:
        return diffrax.ODETerm(field)
    return SparseTerm(field, jacobian.pattern, lambda s, y: jacobian.entries(i, s, y, leg, args))
