"""CANDELINC (Carroll, Pruzansky and Kruskal, 1980): minimise ‖X − Σᵣ a₁ᵣ ∘ … ∘ aₙᵣ‖² with Aₙ = Xₙ Tₙ.

1. Project the array on orthonormal bases of the designs. The paper's theorem says that plain CP of that small array
   has the same optimum. It needs equal weights, so otherwise the designs are kept inside each step.
2. Compress the array further to a Tucker core, and screen the starts there (Bro and Andersson, 1998).
3. Refine the best optima on the whole array.
4. Draw single components afresh, where the starts disagree or one is spare or as weak as noise (`cp_redraw`).
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import leading, lengths, truncate
from mlinc.solvers.cells import WeightedCells
from mlinc.solvers.cp_als import Cp, balanced
from mlinc.solvers.cp_gaps import held_in_gaps, lives_in_gaps, stand_in
from mlinc.solvers.cp_newton import exploring, refining, takes_newton, unknowns
from mlinc.solvers.cp_redraw import (
    feasible,
    fits_noise,
    if_better,
    random_points,
    redraw_each,
    redraw_weak,
    redrawn_once,
    regrow,
)
from mlinc.solvers.driver import Layout, Screen, Search, Settings, descend, search
from mlinc.solvers.spaces import Space, coordinates, envelopes, expanded

SPARE = 3  # directions kept beyond the rank when a mode is compressed, as noise mixes the weakest with the next
FAITHFUL = 0.97  # congruence between a component of the stand-in and of the true problem, above which they are one
WARM_UP = 3  # ALS sweeps before Gauss–Newton, whose quadratic model is poor at a random point
SHAPELESS_SWEEPS = 50  # after which the components are distinct enough to tell which way up each is
SHARED_MASK = 4  # levels that share their weights, from which a weighted step costs little more than a plain one


def fit_cp(
    cells: WeightedCells,
    spaces: Sequence[Space],
    settings: Settings,
    start: Sequence[Array] | None = None,
    terms: Sequence[Sequence[int]] = (),
) -> tuple[list[Array], Search]:
    """Minimise ‖X − Σᵣ a₁ᵣ ∘ … ∘ aₙᵣ‖² with each Aₙ in its space.

    Return one matrix of levels × rank per mode, and the search. With a `start` of that form, run from it alone.
    `terms` lists the sets of components that may be rotated, which a ridge takes as orthogonal.
    """
    bases = envelopes(spaces) if cells.weights is None else {}
    inner = [space.within(bases.get(axis)) for axis, space in enumerate(spaces)]
    small = cells.tensor.reduced(bases)
    problem = Cp(small.normalised(cells.total), inner, cells.weights, _ridge(cells.ridge, spaces[0].rank, terms))
    scale = cells.total ** (0.5 / len(spaces))
    if start is not None:
        point = Layout.join(balanced([factor[None] / scale for factor in coordinates(bases, start)]))
        found = search(refining(problem), point, settings)
    else:
        found = _search_complete(problem, settings) if cells.weights is None else _search_incomplete(problem, settings)
        found = redraw_weak(problem, regrow(problem, found, settings), settings, cells.tensor.size)
    return expanded(bases, [scale * factor for factor in problem.layout.split(found.best.point)]), found


def _ridge(strength: float, rank: int, terms: Sequence[Sequence[int]]) -> Array | None:
    """The squared sizes of orthogonal components add up to the squared norm of their sum, cross terms included."""
    if not strength:
        return None
    together = np.eye(rank)
    for term in terms:
        together[np.ix_(term, term)] = 1
    return strength * together


def _compress(problem: Cp) -> tuple[Cp, Screen]:
    """The problem on a Tucker core, and the screen that runs starts there."""
    if problem.tensor.sparse:  # its fibres share too few cells for the leading directions to hold the best optimum
        return problem, Screen(problem.alternating())
    count = problem.rank + SPARE
    counts = {n: count for n, space in enumerate(problem.spaces) if space.rotatable and space.levels > count + 1}
    bases, core = truncate(problem.tensor, counts)
    inner = [space.within(bases.get(axis)) for axis, space in enumerate(problem.spaces)]
    small = Cp(core, inner, ridge=problem.ridge)
    warm_up = small.alternating(), WARM_UP + unknowns(problem) // 8  # more sweeps where a Newton step is dear

    def lift(points: Array) -> Array:
        return Layout.join(expanded(bases, small.layout.split(points)))

    return small, Screen(exploring(small), lift, warm_up=warm_up if takes_newton(small) else None)


def _starts(problem: Cp, settings: Settings) -> Array:
    """Random points, the first of which is replaced by each mode's leading singular vectors."""
    points = random_points(problem, settings.starts, settings.generator(0))
    rational = [0.01 * factor for factor in problem.layout.split(random_points(problem, 1, np.random.default_rng(0)))]
    for axis, factor in enumerate(rational):
        count = min(problem.rank, problem.tensor.shape[axis])
        factor[0, :, :count] += leading(problem.tensor, axis, count)
    points[0] = feasible(problem, rational)[0]
    if any(space.shapes.keys() - space.nonnegative for space in problem.spaces):
        points[::2] = _right_way_up(problem, points[::2])
    return points


def _right_way_up(problem: Cp, points: Array) -> Array:
    """Rough fits without the shapes, in which each shaped column then takes the sign that suits it.

    No step can turn a column over, so otherwise only one start in 2^rank would have all the right signs.
    """
    relaxed = replace(problem, spaces=[replace(space, shapes={}) for space in problem.spaces])
    points = np.array([run.point for run in descend(relaxed.alternating(), points, 1e-6, SHAPELESS_SWEEPS)])
    factors = problem.layout.split(points)
    for space, factor in zip(problem.spaces, factors):
        for r, shape in space.shapes.items():
            free = [other for own, other in zip(problem.spaces, factors) if r not in own.signed]
            if free and r not in space.nonnegative:
                turned = [shape.upside_down(column) for column in factor[:, :, r]]
                factor[turned, :, r] *= -1
                free[0][turned, :, r] *= -1
    return Layout.join(factors)


def _search_complete(problem: Cp, settings: Settings) -> Search:
    small, screen = _compress(problem)
    screen = replace(screen, fits_noise=partial(fits_noise, problem))
    found = search(refining(problem), _starts(small, settings), settings, screen)
    return redraw_each(problem, found, settings) if small.tensor.size == problem.tensor.size else found


def _search_incomplete(problem: Cp, settings: Settings) -> Search:
    """If the best start has run away into the gaps, try one that is held back there."""
    found = _search_stand_in(problem, settings)
    if settings.starts == 1 or not lives_in_gaps(problem, found.best.point):
        return found
    (rational,) = _starts(Cp(stand_in(problem), problem.spaces), replace(settings, starts=1))
    return if_better(problem, found, held_in_gaps(problem, rational), settings)


def _search_stand_in(problem: Cp, settings: Settings) -> Search:
    """Screen on a complete stand-in, and refine on the observed cells.

    If the best optimum then lies far from all of its own, the stand-in was a poor one, and every start is run on the
    observed cells. So it is with unequal weights, whose optima the stand-in may not have at all. A stand-in that
    cannot be compressed saves nothing where many levels share one mask.
    """
    small, screen = _compress(Cp(stand_in(problem), problem.spaces, ridge=problem.ridge))
    if small.tensor.size == problem.tensor.size >= SHARED_MASK * problem.pattern.size:
        return redraw_each(problem, _search_observed(problem, _starts(small, settings), settings), settings)
    lifted = []

    def lift(points: Array) -> Array:
        lifted.append(screen.lift(points))
        return lifted[0]

    found = search(refining(problem), _starts(small, settings), settings, replace(screen, lift=lift, exact=False))
    pairs = zip(problem.layout.split(lifted[0]), problem.layout.split(found.best.point))
    congruences = np.prod([(one / lengths(one) * other / lengths(other)).sum(axis=1) for one, other in pairs], axis=0)
    if (problem.binary and congruences.min(axis=1).max() > FAITHFUL) or settings.starts == 1:
        return found
    points = random_points(problem, settings.starts, settings.generator(0))
    points[0] = lifted[0][0]
    found = min(_search_observed(problem, points, settings), found, key=lambda each: round(each.best.loss, 12))
    return redraw_each(problem, found, settings)


def _search_observed(problem: Cp, points: Array, settings: Settings) -> Search:
    """Run every start on the observed cells. Refining is then slow, so components are first redrawn."""
    leap = partial(redrawn_once, problem, settings, settings.generator(3))
    screen = Screen(problem.alternating(), leap=leap) if len(points) > 1 else None
    return search(problem.alternating(), points, settings, screen)
