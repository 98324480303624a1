"""Constant sparse matrices, applied by gathers alone.

A scatter keeps XLA from compiling a loop as one kernel on a CPU, and the transpose of a gather is a
scatter. So a product is a linear primitive, whose transpose is the product with the transposed
matrix.
"""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike, Float, Int

from ._arrays import Numeric, namespace

_BAND_COST = 200  # of one more band of rows, in entries of padding
_LIBRARY_SUM = 4096  # from this many terms, XLA hands a sum to a library


class _Band(NamedTuple):
    """Rows of about one length, padded to the longest with weights of zero."""

    rows: Int[np.ndarray, " row"]
    columns: Int[np.ndarray, "width row"]
    weights: Float[np.ndarray, "width row"]


def _widths(lengths: Int[np.ndarray, " row"]) -> list[int]:
    """The bands' widths that waste least."""
    widths, counts = np.unique(lengths, return_counts=True)
    before = np.append(0, np.cumsum(counts))
    best: list[tuple[int, list[int]]] = [(0, [])]
    for last, width in enumerate(widths, start=1):
        options = (
            (cost + _BAND_COST + width * (before[last] - before[first]), [*chosen, int(width)])
            for first, (cost, chosen) in enumerate(best)
        )
        best.append(min(options))
    return best[-1][1]


def _along_rows(values: Numeric, like: Numeric) -> Numeric:
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))


def _take(x: Numeric, indices: Int[np.ndarray, "..."]) -> Numeric:
    if isinstance(x, np.ndarray):
        return x[indices]
    axes = tuple(range(indices.ndim, indices.ndim + x.ndim - 1))
    numbers = jax.lax.GatherDimensionNumbers(axes, collapsed_slice_dims=(0,), start_index_map=(0,))
    starts = indices[..., None].astype(np.int32)
    return jax.lax.gather(x, starts, numbers, (1, *x.shape[1:]), mode="promise_in_bounds")


def _summed(terms: Float[Numeric, "width ..."]) -> Numeric:
    if isinstance(terms, np.ndarray) or terms.size < _LIBRARY_SUM:
        return terms.sum(axis=0)
    # Written so that XLA does not know it for a sum, and keeps it in the loop's own kernel.
    zero = np.zeros((), terms.dtype)
    return jax.lax.reduce(terms, zero, lambda a, b: jax.lax.select(b == 0, a, a + b), (0,))


class Sparse:
    """A matrix from its entries, which add where they repeat. No weights means ones.

    It is hashed by identity, so make each one once.
    """

    __array_ufunc__ = None

    def __init__(
        self,
        rows: Int[ArrayLike, " entry"] | list[int],
        columns: Int[ArrayLike, " entry"] | list[int],
        weights: Float[ArrayLike, " entry"] | list[float] | None,
        shape: tuple[int, int],
    ) -> None:
        self.rows = np.asarray(rows, int)
        self.columns = np.asarray(columns, int)
        self.weights = np.ones(len(self.rows)) if weights is None else np.asarray(weights, float)
        self.shape = (int(shape[0]), int(shape[1]))

    @classmethod
    def picking(cls, indices: Int[ArrayLike, " row"] | list[int], size: int) -> Sparse:
        """The matrix whose product with x is `x[indices]`."""
        count = np.size(indices)
        return cls(np.arange(count), indices, None, (count, size))

    @classmethod
    def of(cls, matrix: Float[np.ndarray, "row column"]) -> Sparse:
        rows, columns = np.nonzero(matrix)
        return cls(rows, columns, matrix[rows, columns], (len(matrix), matrix.shape[1]))

    def __repr__(self) -> str:
        return f"<Sparse {self.shape[0]} by {self.shape[1]}, {len(self.rows)} entries>"

    @functools.cached_property
    def transposed(self) -> Sparse:
        other = Sparse(self.columns, self.rows, self.weights, (self.shape[1], self.shape[0]))
        other.__dict__["transposed"] = self
        return other

    @functools.cached_property
    def _factors(self) -> tuple[Sparse, Sparse]:
        entries = len(self.rows)
        sums = Sparse(self.rows, np.arange(entries), self.weights, (self.shape[0], entries))
        return sums, Sparse.picking(self.columns, self.shape[1])

    def scaled(self, factors: Float[Numeric, " entry"], x: Float[Numeric, "column ..."]) -> Numeric:
        """The product with x, once each entry is multiplied by its factor, which may be traced."""
        sums, picks = self._factors
        picked = picks @ x
        return sums @ (_along_rows(factors, picked) * picked)

    @functools.cached_property
    def _is_identity(self) -> bool:
        diagonal = np.arange(self.shape[0])
        is_diagonal = np.array_equal(self.rows, diagonal) and np.array_equal(self.columns, diagonal)
        return self.shape[0] == self.shape[1] and is_diagonal and bool(np.all(self.weights == 1))

    @functools.cached_property
    def _bands(self) -> list[_Band]:
        order = np.argsort(self.rows, kind="stable")
        columns, weights = np.append(self.columns[order], 0), np.append(self.weights[order], 0.0)
        lengths = np.bincount(self.rows, minlength=self.shape[0])
        firsts = np.cumsum(lengths) - lengths
        bands = []
        for narrower, width in itertools.pairwise([-1, *_widths(lengths)]):
            rows = np.flatnonzero((lengths > narrower) & (lengths <= width))
            steps = np.arange(width)[:, None]
            entries = np.where(steps < lengths[rows], firsts[rows] + steps, len(order))
            bands.append(_Band(rows, columns[entries], weights[entries]))
        return bands

    def _times(self, x: Numeric) -> Numeric:
        xp = namespace(x)
        # Otherwise XLA computes an entry of x again for each use.
        settled = jax.lax.optimization_barrier if xp is jnp else lambda value: value
        x = settled(x)
        parts = []
        for rows, columns, weights in self._bands:
            if not len(columns):
                parts.append(xp.zeros((len(rows), *x.shape[1:]), x.dtype))
                continue
            terms = _take(x, columns)
            factors = _along_rows(weights, terms).astype(x.dtype)
            if np.any((weights != 0) & (weights != 1)):
                terms = terms * factors
            if not weights.all():
                terms = xp.where(factors != 0, terms, 0)  # padding may have read an infinity
            parts.append(terms[0] if len(columns) == 1 else _summed(terms))
        if len(parts) == 1:
            return parts[0]
        order = np.argsort(np.concatenate([band.rows for band in self._bands]))
        return _take(settled(xp.concatenate(parts)), order)

    def __matmul__(self, x: Float[Numeric, "column ..."]) -> Float[Numeric, "row ..."]:
        assert len(x) == self.shape[1]
        if not len(self.rows):
            return namespace(x).zeros((self.shape[0], *x.shape[1:]), x.dtype)
        if self._is_identity:
            return x
        if isinstance(x, jax.Array):
            return _product.bind(x, matrix=self)
        with np.errstate(all="ignore"):
            return self._times(np.asarray(x))


def _lowered(x: Array, *, matrix: Sparse) -> Array:
    return matrix._times(x)


def _batched(operands: tuple[Array], axes: tuple[int], *, matrix: Sparse) -> tuple[Array, int]:
    """With the batch last, each gather reads whole rows."""
    x = jnp.moveaxis(operands[0], axes[0], -1)
    return _product.bind(x, matrix=matrix), x.ndim - 1


_product = jax.extend.core.Primitive("sparse_product")
_product.def_impl(jax.jit(_lowered, static_argnames="matrix"))
_product.def_abstract_eval(
    lambda x, *, matrix: x.update(shape=(matrix.shape[0], *x.shape[1:]), weak_type=False)
)
mlir.register_lowering(_product, mlir.lower_fun(_lowered, multiple_results=False))
ad.deflinear2(
    _product, lambda cotangent, _, *, matrix: [_product.bind(cotangent, matrix=matrix.transposed)]
)
batching.primitive_batchers[_product] = _batched
