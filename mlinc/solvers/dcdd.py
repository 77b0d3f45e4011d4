"""Rectangular DCDD (Takane, Kiers and de Leeuw, 1995): minimise ‖Z − Σᵢ Gᵢ Mᵢ Hᵢ′‖², each Mᵢ of a given rank.

The model is kept as U V′, where each column of U lies in the span of its Gᵢ, and each of V in that of its Hᵢ.
Section and equation numbers are the paper's. Where none of its closed forms applies, its alternating least-squares
step (section 2.2) preconditions a quasi-Newton descent.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import LONGEST_EXACT, lengths, top_eigen
from mlinc.algebra.tensor import Dense, Tensor, too_few_digits
from mlinc.solvers.cells import WeightedCells
from mlinc.solvers.cp import fit_cp
from mlinc.solvers.driver import Layout, Search, Settings, closed_form, search
from mlinc.solvers.gaps import Gaps
from mlinc.solvers.quasi_newton import VECTORS_HELD, Evaluation, quasi_newton, ridged
from mlinc.solvers.spaces import Space, coordinates, envelopes, expanded
from mlinc.solvers.tucker import fit_tucker

Terms = Sequence[Sequence[int]]  # the columns that make up each term Gᵢ Mᵢ Hᵢ′

LARGEST_REGRESSION = 2000  # unknowns in the closed form of equation 10, above which descent is quicker
POWER_STEPS = 6  # toward each dimension's leading singular vectors, which a start needs only roughly


@dataclass(frozen=True)
class DcddFit:
    """`factors` are U and V, each levels × rank."""

    factors: list[Array]
    search: Search
    fills: Array | None = None  # the values fitted for the gaps


def fit_dcdd(
    cells: WeightedCells,
    spaces: Sequence[Space],
    terms: Terms,
    settings: Settings,
    start: Sequence[Array] | None = None,
    gaps: Gaps | None = None,
) -> DcddFit:
    """Use a closed form of section 2.1 where one applies. Under a full metric, missing cells come as `gaps`."""
    tensor = cells.tensor
    tied = any(space.ties is not None for space in spaces)
    if gaps is not None or (tied and cells.weights is not None):
        return _descend(cells, spaces, settings, start, gaps)
    if cells.weights is not None or cells.ridge:
        return DcddFit(*fit_cp(cells, spaces, settings, start, terms))
    if not tied and all(space.shared for space in spaces):  # CPCA, equation 6
        core, loadings, found = fit_tucker(cells, dict(enumerate(spaces)), settings)
        return DcddFit([loadings[0] @ core, loadings[1]], found)
    bases = envelopes(spaces)
    inner = [space.within(bases.get(axis)) for axis, space in enumerate(spaces)]
    small, inner, restore = _shortened(tensor.reduced(bases), inner)
    start = None if start is None or restore else coordinates(bases, start)
    fit = None if tied else _separately(small, inner, terms) or _by_regression(small, inner, terms)
    fit = fit or _descend(WeightedCells(small), inner, settings, start, None)
    return replace(fit, factors=expanded(bases, restore(fit.factors) if restore else fit.factors))


def _shortened(
    tensor: Tensor, spaces: list[Space]
) -> tuple[Tensor, list[Space], Callable[[list[Array]], list[Array]] | None]:
    """The shortcut of section 2.3: replace a long mode by the triangular-sized factor R of Z = F R.

    What lies in the span of that mode's designs is kept beside R, so constrained dimensions may be present.
    """
    long = int(np.argmax(tensor.shape))
    short, space = 1 - long, spaces[long]
    designs = np.zeros((space.levels, 0)) if space.designs is None else space.designs
    width = tensor.shape[short]
    if space.levels <= 4 * (width + designs.shape[1]) or width > LONGEST_EXACT or space.ties is not None:
        return tensor, spaces, None
    if not tensor.holds_whole(short):
        return tensor, spaces, None
    inside = np.moveaxis(tensor.project({long: designs}), long, 0) if designs.size else np.zeros((0, width))
    gram = tensor.gram(short)
    values, vectors = top_eigen(gram - inside.T @ inside, width)
    roots = np.sqrt(np.where(values > 1e-14 * np.trace(gram), values, 0))
    small = Dense(np.moveaxis(np.vstack([inside, (vectors * roots).T]), 0, long))
    small.outside = tensor.outside
    padded = {id(b): None if b is None else np.pad(designs.T @ b, ((0, width), (0, 0))) for b in space.bases}
    shorter = Space(small.shape[long], tuple(padded[id(basis)] for basis in space.bases))

    def restore(factors: list[Array]) -> list[Array]:
        upper, lower = np.split(factors[long], [len(inside)])
        weights = (vectors / np.where(roots > 0, roots, np.inf)) @ lower
        rows = np.moveaxis(tensor.project({short: weights}), long, 0) + designs @ (upper - inside @ weights)
        return [rows if axis == long else factor for axis, factor in enumerate(factors)]

    return small, [shorter if axis == long else other for axis, other in enumerate(spaces)], restore


def _term_bases(spaces: Sequence[Space], terms: Terms) -> list[list[Array]]:
    """Per term, orthonormal bases of Gᵢ and Hᵢ."""
    bases = [[space.bases[term[0]] for space in spaces] for term in terms]
    return [[np.eye(s.levels) if basis is None else basis for s, basis in zip(spaces, pair)] for pair in bases]


def _from_blocks(tensor: Tensor, bases: list[list[Array]], blocks: Sequence[Array], terms: Terms) -> DcddFit:
    """Factor each Mᵢ at its rank."""
    factors = [np.zeros((levels, sum(map(len, terms)))) for levels in tensor.shape]
    for (rows, columns), block, term in zip(bases, blocks, terms):
        left, values, right = np.linalg.svd(block, full_matrices=False)
        factors[0][:, term] = rows @ (left * values)[:, : len(term)]
        factors[1][:, term] = columns @ right[: len(term)].T
    return DcddFit(factors, closed_form(tensor.residual(np.ones(factors[0].shape[1]), factors) / tensor.total))


def _separately(tensor: Tensor, spaces: Sequence[Space], terms: Terms) -> DcddFit | None:
    """Equation 7: terms that are orthogonal on one side or the other are separate CPCA problems."""
    if max(tensor.shape) > LONGEST_EXACT:
        return None
    bases = _term_bases(spaces, terms)
    if any(min(np.abs(a.T @ b).max() for a, b in zip(one, other)) > 1e-12 for one, other in combinations(bases, 2)):
        return None
    return _from_blocks(tensor, bases, [tensor.project(dict(enumerate(pair))) for pair in bases], terms)


def _by_regression(tensor: Tensor, spaces: Sequence[Space], terms: Terms) -> DcddFit | None:
    """Equation 10: with no rank restriction, the Mᵢ are the coefficients of a linear regression."""
    if max(tensor.shape) > LONGEST_EXACT:
        return None
    bases = _term_bases(spaces, terms)
    layout = Layout([(rows.shape[1], columns.shape[1]) for rows, columns in bases])
    if any(len(term) < min(shape) for term, shape in zip(terms, layout.shapes)) or layout.ends[-1] > LARGEST_REGRESSION:
        return None
    normal = np.block([[np.kron(one[0].T @ other[0], one[1].T @ other[1]) for other in bases] for one in bases])
    right = np.concatenate([tensor.project(dict(enumerate(pair))).ravel() for pair in bases])
    return _from_blocks(tensor, bases, layout.split(np.linalg.pinv(normal, 1e-12, hermitian=True) @ right), terms)


@dataclass(frozen=True)
class Bilinear:
    """The loss in both factors. Opposite a tied mode, columns count as unit vectors (section 2.4)."""

    tensor: Tensor
    spaces: Sequence[Space]
    gaps: Gaps | None
    weights: Array | None

    @cached_property
    def layout(self) -> Layout:
        return Layout([*((space.levels, space.rank) for space in self.spaces), (self.gaps.count if self.gaps else 0,)])

    def factors(self, points: Array) -> tuple[list[Array], list[Array | float]]:
        """The two factors, and the lengths by which the stored ones were divided."""
        stored = self.layout.split(points)[:2]
        sizes = [1.0 if self.spaces[1 - axis].ties is None else lengths(stored[axis]) for axis in (0, 1)]
        return [factor / size for factor, size in zip(stored, sizes)], sizes

    def evaluate(self, points: Array) -> Evaluation:
        """With E the residuals, the gradient is −2 E V in U and −2 E′U in V, projected on the constraints."""
        factors, sizes = self.factors(points)
        fills = self.layout.split(points)[2]
        if self.gaps is None and self.weights is None:
            rights = dict(self.tensor.mttkrps(factors, fixed=True))
            descents = [rights[axis] - factors[axis] @ (factors[1 - axis].mT @ factors[1 - axis]) for axis in (0, 1)]
            loss = self.tensor.total - np.einsum("sir,sir->s", factors[0], rights[0] + descents[0])
            terms = (np.vecdot(factors[0].mT, factors[0].mT) * np.vecdot(factors[1].mT, factors[1].mT)).sum(axis=1)
            for start in np.flatnonzero(too_few_digits(loss, terms)):
                loss[start] = self.tensor.residual(np.ones(self.spaces[0].rank), [f[start] for f in factors])
        else:
            residual = self.tensor.project({}) - factors[0] @ factors[1].mT
            if self.gaps is not None:
                residual += self.gaps.change(fills)
            weighted = residual if self.weights is None else self.weights * residual
            descents, loss = (
                [weighted @ factors[1], weighted.mT @ factors[0]],
                np.einsum("sij,sij->s", residual, weighted),
            )
            fills = fills if self.gaps is None else self.gaps.gradient(weighted)
        for axis, factor in enumerate(factors):
            if self.spaces[1 - axis].ties is not None:
                descents[axis] = (
                    descents[axis] - factor * (factor * descents[axis]).sum(axis=1, keepdims=True)
                ) / sizes[axis]
        gradient = Layout.join([*(space.project(-2 * each) for space, each in zip(self.spaces, descents)), fills])
        return loss, gradient, partial(self.precondition, points)

    def precondition(self, points: Array, vectors: Array) -> Array:
        """The ALS step: divide each side's gradient by the Gram matrix of the other side."""
        (factors, sizes), (*slopes, fills) = self.factors(points), self.layout.split(vectors)
        moves = []
        for axis, space in enumerate(self.spaces):
            normal = ridged(2 * factors[1 - axis].mT @ factors[1 - axis], 1e-6)
            if not space.shared:  # the columns cannot trade with each other freely, so damp their coupling
                normal = normal + 0.1 * normal * np.eye(space.rank)
            move = np.linalg.solve(normal, (slopes[axis] * sizes[axis]).mT).mT * sizes[axis]
            moves.append(space.project(move))
        return Layout.join([*moves, fills / self.gaps.curvature if self.gaps else fills])


def _descend(
    cells: WeightedCells, spaces: Sequence[Space], settings: Settings, start: Sequence[Array] | None, gaps: Gaps | None
) -> DcddFit:
    """The general case, from several starts or from `start` alone."""
    tensor, norm = cells.tensor, cells.total**0.5
    problem = Bilinear(tensor.normalised(cells.total), spaces, gaps, cells.weights)
    carrier = 0 if spaces[1].ties is None else 1  # the mode that carries the scale
    if start is None:
        factors = _starts(problem, settings)
    else:
        sizes = lengths(start[1 - carrier])
        factors = [(f * sizes / norm if axis == carrier else f / sizes)[None] for axis, f in enumerate(start)]
    factors = [space.project(factor) for space, factor in zip(spaces, factors)]
    points = Layout.join([*factors, np.zeros((len(factors[0]), *problem.layout.shapes[2]))])
    found = search(
        quasi_newton(
            problem.evaluate,
            VECTORS_HELD * points.shape[1] + (4 * tensor.size if gaps or cells.weights is not None else 0),
            tensor.size,
        ),
        points,
        settings,
    )
    best = found.best.point[None]
    factors = [factor[0] for factor in problem.factors(best)[0]]
    factors[carrier] = norm * factors[carrier]
    return DcddFit(factors, found, norm * problem.layout.split(best)[2][0])


def _starts(problem: Bilinear, settings: Settings) -> list[Array]:
    """Random factors. The first is the paper's first cycle: each dimension in turn fits what is left."""
    spaces, tensor = problem.spaces, problem.tensor
    drawn = problem.layout.split(settings.generator(0).standard_normal((settings.starts, problem.layout.ends[-1])))
    factors = [space.project(factor) for space, factor in zip(spaces, drawn)]
    factors = [factor / lengths(factor) / (4 * spaces[0].rank) ** 0.25 for factor in factors]
    first = [np.zeros(shape) for shape in problem.layout.shapes[:2]]
    for r in range(spaces[0].rank):
        vector = np.random.default_rng(r).standard_normal((tensor.shape[1], 1))
        for axis in (0, 1) * POWER_STEPS:
            given, basis = vector / lengths(vector), spaces[axis].bases[r]
            vector = tensor.project({1 - axis: given}).reshape(-1, 1) - first[axis] @ (first[1 - axis].T @ given)
            vector = vector if basis is None else basis @ (basis.T @ vector)
        first[0][:, r], first[1][:, r] = given[:, 0], vector[:, 0]
    carrier = 0 if spaces[1].ties is None else 1
    sizes = lengths(first[1]) if carrier == 0 else 1.0
    factors[0][0], factors[1][0] = first[0] * sizes + 1e-6 * factors[0][0], first[1] / sizes + 1e-6 * factors[1][0]
    return factors
