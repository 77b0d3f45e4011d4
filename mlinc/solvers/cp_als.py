"""The CP loss ‖X − Σᵣ a₁ᵣ ∘ … ∘ aₙᵣ‖², and alternating least squares for it (Carroll and Chang, 1970).

With the other modes fixed, the loadings Aₙ solve Aₙ Γₙ = Mₙ. Γₙ is the Hadamard product of the other modes' Gram
matrices. Mₙ is the *MTTKRP*: the array unfolded along mode n, times the Khatri–Rao product of the other loadings.

`factors` has one array of starts × levels × rank per mode.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial, reduce

import numpy as np
from numpy.typing import NDArray

from mlinc.algebra import products
from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import lengths
from mlinc.algebra.tensor import Dense, Tensor, too_few_digits
from mlinc.solvers.anderson import Anderson
from mlinc.solvers.driver import Layout, Method
from mlinc.solvers.spaces import Space
from mlinc.solvers.updates import Normal, update


@dataclass(frozen=True)
class Cp:
    """A CP problem: Σ w (x − m)², plus a ridge.

    With `weights`, which are at most 1, `tensor` holds 0 where they are 0. `ridge` (rank × rank) multiplies the inner
    products of the components; its diagonal alone penalises the squares of their sizes.
    """

    tensor: Tensor
    spaces: Sequence[Space]
    weights: Array | None = None
    ridge: Array | None = None

    @cached_property
    def binary(self) -> bool:
        """Whether each cell simply counts or does not."""
        return self.weights is None or bool(((self.weights == 0) | (self.weights == 1)).all())

    @cached_property
    def weighted(self) -> Tensor:
        """W ∘ X, whose MTTKRPs are the right sides of the normal equations."""
        return self.tensor if self.weights is None or self.binary else Dense(self.weights * self.tensor.project({}))

    @cached_property
    def total(self) -> float:
        """The loss of a model of zeros."""
        return self.tensor.total if self.binary else float(np.vdot(self.weighted.project({}), self.tensor.project({})))

    @cached_property
    def pattern(self) -> Array:
        """The weights, with one level for each mode along which they do not change, as where samples share a mask."""
        assert self.weights is not None
        pattern = self.weights
        for axis in range(pattern.ndim):
            if (pattern == (level := pattern.take([0], axis))).all():
                pattern = level
        return pattern

    @property
    def rank(self) -> int:
        return self.spaces[0].rank

    @cached_property
    def layout(self) -> Layout:
        return Layout([(space.levels, space.rank) for space in self.spaces])

    @cached_property
    def share(self) -> float:
        """The mean weight, which for missing cells is the share that is observed."""
        return 1.0 if self.weights is None else float(self.weights.mean())

    @property
    def cells(self) -> int:
        """The working memory of one start: a partial MTTKRP, and Anderson's histories."""
        columns = self.rank if self.weights is None else self.rank * (self.rank + 3) // 2
        partial_product = 0 if self.tensor.sparse else columns * self.tensor.size // sorted(self.tensor.shape)[-2]
        return partial_product + 16 * self.layout.ends[-1]

    def alternating(self) -> Method:
        """Accelerated ALS, which serves for any constraints."""
        return Method(partial(Anderson, self.sweep), self.cells, self.tensor.size)

    def sweep(self, points: Array) -> tuple[Array, Array]:
        """Update each mode in turn from its normal equations."""
        factors = self.layout.split(points)
        grams = [factor.mT @ factor for factor in factors]
        weighted = self.weighted_grams(factors)
        for axis, right in self.weighted.mttkrps(factors):
            complete = hadamard(grams, axis)
            normal = Normal(complete[:, None] if self.weights is None else next(weighted)[1], right, complete)
            if self.ridge is not None:
                normal = normal.plus(self.ridge * complete)
            factors[axis] = update(self.spaces[axis], normal, factors[axis])
            grams[axis] = factors[axis].mT @ factors[axis]
        loss = self.resummed(self.total + normal.value(factors[axis]), factors, complete * grams[axis])
        return Layout.join(balanced(factors)), loss

    def weighted_grams(self, factors: list[Array]) -> Iterator[tuple[int, Array]]:
        """Per level, the Gram matrix under its cells' weights: an MTTKRP of the weights with products of columns.

        In memory the levels run innermost, so that each product is one long loop.
        """
        first, second, place = _column_pairs(self.rank)

        def pairs_of(axis: int) -> Array:
            columns = np.ascontiguousarray(factors[axis].mT)
            if self.pattern.shape[axis] == 1:
                return np.asarray((columns @ factors[axis])[:, None, first, second])
            return np.asarray((columns.take(first, axis=1) * columns.take(second, axis=1)).mT)

        pairs = [pairs_of(axis) for axis in range(len(factors))]
        each_mode = products.mttkrps(self.pattern, pairs)
        if self.pattern.shape != self.tensor.shape:  # the modes must come in the order of the data's own MTTKRPs
            each_mode = ((n, products.mttkrp(self.pattern, pairs, n)) for n in products.sweep_order(self.tensor.shape))
        for axis, sums in each_mode:
            yield axis, sums.mT.take(place, axis=1).transpose(0, 3, 1, 2)
            pairs[axis] = pairs_of(axis)

    def resummed(self, loss: Array, factors: Sequence[Array], inner: Array) -> Array:
        """Redo, cell by cell, each loss that subtraction has left with too few digits.

        `inner` has the inner products of the components, which are large if they cancel each other.
        """
        for start in np.flatnonzero(too_few_digits(loss, inner.trace(0, 1, 2))):
            model = np.ones(self.rank), [factor[start] for factor in factors]
            if self.weights is None:
                loss[start] = self.tensor.residual(*model)
            else:
                difference = products.rebuild(*model) - self.tensor.project({})
                loss[start] = np.vdot(difference, self.weights * difference)
            if self.ridge is not None:
                loss[start] += np.vdot(self.ridge, inner[start])
        return loss


@cache
def _column_pairs(rank: int) -> tuple[NDArray[np.intp], ...]:
    """The two columns of each pair, and each pair's number as a symmetric matrix."""
    first, second = np.triu_indices(rank)
    place = np.empty((rank, rank), np.intp)
    place[first, second] = place[second, first] = np.arange(len(first))
    return first, second, place


def hadamard(grams: Sequence[Array], *left_out: int) -> Array:
    """The cell-wise product of the Gram matrices of all modes but those left out."""
    kept = [gram for axis, gram in enumerate(grams) if axis not in left_out]
    return reduce(np.multiply, kept) if kept else np.ones_like(grams[0])


def balanced(factors: Sequence[Array]) -> list[Array]:
    """The same model, with each component equally long in all modes."""
    norms = [lengths(factor) for factor in factors]
    common = reduce(np.multiply, norms) ** (1 / len(norms))
    return [factor * (common / norm) for factor, norm in zip(factors, norms)]
