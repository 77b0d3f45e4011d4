"""Are the constraints true? What they cost, beside what they cost in data for which they are true by construction.

Those data are the constrained fit plus resampled residuals of the unconstrained one, which hold no lack of fit.
The statistic is the cost over the unconstrained loss: an F ratio, but for its constant degrees of freedom.
"""

from dataclasses import dataclass, replace

import numpy as np

from mlinc.algebra.products import Array, unfold
from mlinc.algebra.streamed import Mapper
from mlinc.algebra.tensor import everything
from mlinc.analysis.adjusted import covariate_bases, without_covariates
from mlinc.analysis.answer import Answer
from mlinc.analysis.permutations import quick
from mlinc.analysis.resampling import Noise, noise_of, resampled
from mlinc.analysis.resampling_counts import Counts
from mlinc.analysis.resampling_rows import MOST_LEVERAGE
from mlinc.analysis.term_wording import LEVEL
from mlinc.errors import InputError, Notice
from mlinc.fitting.counting import counted_cells
from mlinc.fitting.fit import fit
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution, in_metric
from mlinc.workers import replicates

STREAM = 17
KEY = ("analysis", "lack_of_fit")
NO_COST = 1e-6  # of the unconstrained loss: ten times the tolerance of the fits, so a smaller cost is the solver's
OFF_CENTRE = 1e-3  # the cosine of a design with the constant: centred columns that were rounded have less
EXACT = 1e-14  # of the total: a loss that is only rounding


def check_lack_of_fit(problem: Problem) -> None:
    """Refuse where there is nothing to test, or no way to draw data."""
    problem.data.cells.require_in_memory(KEY)
    constraints = [each for _, each in problem.constraints]
    if not problem.across and all(
        each.covariates and not (each.design or each.excluded is not None or each.nonnegative or each.orthogonal)
        for each in constraints
    ):
        raise InputError("analysis.lack_of_fit has no constraints to test. Add some, or remove it.", KEY)
    if not problem.model.has_cells:
        message = "analysis.lack_of_fit needs the observations, which covariances do not hold."
        raise InputError(f"{message} Give the table itself.", KEY)
    if problem.loss.likelihood.name == "poisson" and covariate_bases(problem):
        message = "analysis.lack_of_fit takes the covariates out of the data, which are then no counts."
        raise InputError(f"{message} Make the Condition() a term, or use loss: squares.", KEY)


def lack_of_fit(
    problem: Problem, solution: Solution, samples: int, mapper: Mapper | None
) -> tuple[float | None, Answer]:
    """The p value, and what there is to say of it. `solution` is the unrotated one."""
    rival = problem.pooled({})
    if counted_cells(rival) <= rival.model.parameters(rival):
        message = "Without its constraints the model fits any data, so lack of fit cannot be tested. Lower the rank."
        return None, Answer(notices=[Notice("not_tested", message)])
    costs = Costs.of(problem, solution)
    reached = sum(cost >= costs.observed for cost in replicates("Testing lack of fit", costs, samples, mapper))
    p_value = (1 + reached) / (1 + samples)
    return p_value, _in_words(problem, p_value, samples)


@dataclass(frozen=True, eq=False)
class Costs:
    """The statistic of the data, and when called with a number, that of one sample."""

    problem: Problem
    solution: Solution
    noise: Noise | Counts
    observed: float

    @classmethod
    def of(cls, problem: Problem, solution: Solution) -> "Costs":
        problem = quick(_beyond_covariates(problem))
        own, free = _both_fits(problem, solution)
        noise = noise_of(problem.pooled({}), free)
        if isinstance(noise, Noise) and problem.ways > 2:  # in a matrix, the noise already allows for leverage
            noise = replace(noise, by_cell=_without_leverage(problem, free, noise.by_cell))
        return cls(problem, own, noise, _cost(own, free))

    def __call__(self, number: int) -> float:
        generator = self.problem.settings.generator(STREAM, number)
        sample = resampled(self.problem, self.solution, _cell_by_cell(self.noise, generator), generator)
        return _cost(*_both_fits(_beyond_covariates(sample), self.solution))


def _without_leverage(problem: Problem, free: Solution, cells: Array) -> Array:
    """Enlarge the residuals of the cells that drew the fit toward themselves, as they also weigh most in the cost.

    A level's loadings are a regression on the right singular vectors of the fit's unfolding, which gives each cell a
    leverage per mode. Loadings that a row shares with a column that is not its mirror image have twice the cells.
    """
    fitted, kept = free.fitted(), np.ones(cells.shape)
    for axis in range(problem.ways):
        _, values, right = np.linalg.svd(unfold(fitted, axis), full_matrices=False)
        leverage = (right[values > 1e-8 * values[0]] ** 2).sum(axis=0)
        if problem.paired and axis > 0 and not problem.target.form.symmetric:
            leverage = leverage / 2
        kept *= np.expand_dims(1 - leverage.reshape(np.delete(cells.shape, axis)), axis)
    enlarged = cells / np.sqrt(kept.clip(1 - MOST_LEVERAGE))
    return np.asarray(enlarged * np.linalg.norm(cells) / max(float(np.linalg.norm(enlarged)), 1e-300))


def _cell_by_cell(noise: Noise | Counts, generator: np.random.Generator) -> Noise | Counts:
    """The noise with a sign for each cell. The cost lies in the very directions that the unconstrained fit has
    emptied, which a sign per row would refill only in part.
    """
    if not isinstance(noise, Noise) or noise.by_row is None:
        return noise
    signs = generator.choice([-1.0, 1.0], noise.by_cell.shape)
    return replace(noise, by_row=noise.by_cell * signs, spikes=noise.spikes * signs, absorbed=noise.absorbed[..., :0])


def _beyond_covariates(problem: Problem) -> Problem:
    """What the covariates explain is no lack of fit, so neither model gets to see it."""
    if not covariate_bases(problem):
        return problem
    values = problem.data.values
    left = without_covariates(problem, problem.loss.counted(values, everything(problem.ways)))
    return problem.with_values(np.where(np.isnan(left), values, left)).with_loss(
        missing_pairs=problem.loss.missing_pairs
    )


def _both_fits(problem: Problem, start: Solution) -> tuple[Solution, Solution]:
    """The unconstrained fit starts from the constrained one, in the data as in each sample."""
    own, rival = fit(problem, start), problem.pooled({})
    return own, fit(rival, own if rival.rank == problem.rank else None)


def _cost(own: Solution, free: Solution) -> float:
    cost = own.ss_residual - free.ss_residual
    if cost <= NO_COST * free.ss_residual + EXACT * free.ss_total:
        return 0.0
    return cost / max(free.ss_residual, EXACT * free.ss_total)


def _uncentred(problem: Problem) -> list[Notice]:
    """Centring moves true loadings out of a design, unless that has a constant or is centred itself."""
    notices = []
    for axis, constraint in problem.constraints:
        if axis not in problem.target.centred or constraint.excluded is not None or constraint.basis is None:
            continue
        basis, constant = constraint.basis, np.ones((problem.data.shape[axis], 1))
        weights = [constant, in_metric(constant, problem.metrics.get(axis))]
        centred = any(np.linalg.norm(basis.T @ each) < OFF_CENTRE * np.linalg.norm(each) for each in weights)
        if not centred and np.linalg.norm(basis.T @ constant) < (1 - OFF_CENTRE**2) * np.linalg.norm(constant):
            message = (
                f"The data are centred across {problem.data.modes[axis]}, but its design is not, and has no constant. "
                "That alone counts as lack of fit. Centre the design's columns, or add a constant."
            )
            notices.append(Notice("uncentred_design", message))
    return notices


def _in_words(problem: Problem, p_value: float, samples: int) -> Answer:
    axes = sorted({axis for axis, _ in problem.constraints} | ({problem.across.axis} if problem.across else set()))
    constraints = f"the constraints on {' and '.join(problem.data.modes[axis] for axis in axes)}"
    if p_value <= LEVEL:
        sentence = f"There is evidence of lack of fit: {constraints} cost more than noise would (p = {p_value:.3g})."
        sentence += " Noise that is correlated between cells would give that too."
    else:
        sentence = f"There is no evidence of lack of fit for {constraints} (p = {p_value:.3g})."
    drawn = "made of the constrained fit and the unconstrained fit's residuals with random signs"
    if problem.loss.likelihood.name == "poisson":
        drawn = "of counts drawn around the constrained fit, with the dispersion that the unconstrained fit leaves"
    method = (
        "Lack of fit was tested by the loss that the constraints add, over the unconstrained loss, against "
        f"{samples:,} data sets {drawn}. This assumes that the noise is independent from cell to cell."
    )
    notices = _uncentred(problem)
    if (samples + 1) * LEVEL < 1:
        message = f"With {samples} samples, p_lack_of_fit cannot reach 0.05. Set analysis.lack_of_fit to 999."
        notices.append(Notice("few_permutations", message))
    return Answer(notices=notices, sentences=[sentence], methods=[method])
