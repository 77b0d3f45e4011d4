"""The kinds of core that the non-negative solver fits.

A core is stored as *blocks*: matrices of starts × levels × columns, each with a `Space`, just as loadings are. The
solver writes the normal equations for a free core, whose rows are the cells of the modes that are not reduced and
whose columns are the combinations of components. Each kind turns those into equations for its own blocks.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlinc.algebra.products import Array
from mlinc.solvers.spaces import Space


class Core(ABC):
    spaces: Sequence[Space] = ()

    @abstractmethod
    def full(self, blocks: Sequence[Array], starts: int) -> Array:
        """The whole core, as starts × rows × combinations of components."""

    def chained(self, block: int, blocks: Sequence[Array], descent: Array, gram: Array) -> tuple[Array, Array]:
        """From the descent and Gram matrices of the whole core to those of one block."""
        return descent, gram

    def drawn(self, starts: int, generator: np.random.Generator) -> list[Array]:
        """Positive blocks to start from."""
        return []


@dataclass(frozen=True)
class FreeCore(Core):
    """Tucker's core, or DEDICOM's Rₖ: one block."""

    spaces: Sequence[Space]

    def full(self, blocks: Sequence[Array], starts: int) -> Array:
        return blocks[0]

    def drawn(self, starts: int, generator: np.random.Generator) -> list[Array]:
        """Uneven cells, since equal ones would give all components the same gradient."""
        (space,) = self.spaces
        return [np.repeat(generator.random((starts, 1, space.rank)) ** 2 + 0.05, space.levels, axis=1)]


@dataclass(frozen=True)
class WeightedSlices(Core):
    """Dₖ R Dₖ. The blocks are R as one row of rank² columns, and the diagonals of the Dₖ as slices × rank."""

    spaces: Sequence[Space]

    def full(self, blocks: Sequence[Array], starts: int) -> Array:
        return np.asarray(blocks[0] * column_pairs(blocks[1]))

    def chained(self, block: int, blocks: Sequence[Array], descent: Array, gram: Array) -> tuple[Array, Array]:
        relations, weights = blocks
        if block == 0:
            pairs = column_pairs(weights)
            grams = gram * pairs[..., :, None] * pairs[..., None, :]
            return (descent * pairs).sum(axis=1, keepdims=True), grams.sum(axis=1, keepdims=True)
        # The derivative of dq dr in ds, as starts × slices × (q, r) × s.
        one_side = np.eye(weights.shape[2])[:, None] * weights[:, :, None, :, None]
        jacobian = relations[..., None] * (one_side + one_side.swapaxes(2, 3)).reshape(*descent.shape, -1)
        return (descent[:, :, None] @ jacobian)[:, :, 0], jacobian.mT @ gram @ jacobian

    def drawn(self, starts: int, generator: np.random.Generator) -> list[Array]:
        relations, weights = self.spaces
        return [*FreeCore([relations]).drawn(starts, generator), np.ones((starts, weights.levels, weights.rank))]


def column_pairs(matrices: Array) -> Array:
    """The product of each pair of columns: … × rank becomes … × rank²."""
    return np.asarray(matrices[..., :, None] * matrices[..., None, :]).reshape(*matrices.shape[:-1], -1)
