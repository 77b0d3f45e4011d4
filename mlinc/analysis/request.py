"""The analyses that a job asks for, checked against its model and data before anything is fitted."""

from collections.abc import Mapping
from dataclasses import dataclass

from mlinc.algebra.storage import unstreamable
from mlinc.analysis.alignment import Reference
from mlinc.analysis.blocks import Scheme
from mlinc.analysis.calibration_request import Standards, read_standards
from mlinc.analysis.lack_of_fit import check_lack_of_fit
from mlinc.analysis.rotation import Rotation
from mlinc.analysis.rotation_request import read_rotation
from mlinc.analysis.term_tests import read_permutations
from mlinc.data.array import LabelledArray
from mlinc.data.limits import fits
from mlinc.design.read import Tables
from mlinc.errors import InputError, Key, dotted
from mlinc.fitting.chosen_loss import needing_every_cell
from mlinc.fitting.model import Model
from mlinc.fitting.problem import Problem
from mlinc.fitting.study import Study
from mlinc.job.analyses import Analysis
from mlinc.job.schema import Recipe
from mlinc.prepare.steps import keep_zeros


@dataclass(frozen=True)
class Request:
    analysis: Analysis
    compare: bool = False
    bootstrap_axis: int | None = None
    split_axis: int | None = None
    rotation: Rotation | None = None
    reference: Reference | None = None
    standards: Standards | None = None
    schemes: Mapping[int, Scheme] | None = None  # of the permutations, by axis

    @property
    def drawn_plots(self) -> Scheme | None:
        """The scheme of the mode that the bootstrap resamples, if its levels come in plots."""
        scheme = None if self.bootstrap_axis is None else (self.schemes or {}).get(self.bootstrap_axis)
        return scheme if scheme and scheme.asked.whole else None


def filled_if_needed(recipe: Recipe, raw: LabelledArray, memory: int, *, paired: bool) -> LabelledArray:
    """A sparse array with its zeros written out, if the job needs every cell and they fit."""
    if not raw.cells.sparse or not fits(raw.shape, memory):
        return raw
    by_loss = recipe.weights or needing_every_cell(recipe, raw.cells, paired=paired)
    if by_loss or _needing_cells(recipe) or not keep_zeros(recipe.preprocess):
        return raw.holding(raw.tensor.project({}))
    return raw


def _needing_cells(recipe: Recipe) -> list[Key]:
    analyses = "bootstrap", "split_half", "cross_validate", "residual_components", "lack_of_fit"
    keys: list[Key] = [("analysis", name) for name in analyses if getattr(recipe.analysis, name)]
    return keys + [("output", name) for name in ("fitted", "residuals") if getattr(recipe.output, name)]


def check_before_work(recipe: Recipe, model: Model, raw: LabelledArray) -> None:
    """Refuse what needs the cells in memory, or needs cells at all."""
    resampling = [name for name in ("bootstrap", "split_half", "cross_validate") if getattr(recipe.analysis, name)]
    if resampling and not model.has_cells:
        key: Key = ("analysis", resampling[0])
        raise InputError(
            f"{dotted(key)} needs the observations, which covariances do not hold. Give the table itself.", key
        )
    if raw.in_memory:
        return
    if raw.cells.streamed and not model.streams:
        raise unstreamable(("model",), f"{model.name} on a dense array")
    if keys := _needing_cells(recipe):
        raise unstreamable(keys[0])


def read_request(recipe: Recipe, study: Study, tables: Tables) -> Request:
    analysis, problem = recipe.analysis, study.problem
    if analysis.compare and not problem.constrained:
        raise InputError(
            "analysis.compare has no constraints to do without. Add some, or remove it.", ("analysis", "compare")
        )
    schemes = read_permutations(problem, analysis.permutations) if analysis.permutations else None
    if analysis.lack_of_fit:
        check_lack_of_fit(problem)
    if analysis.residual_components > (most := min(problem.data.shape)):
        message = f"analysis.residual_components is {analysis.residual_components}, but a mode has only {most} levels."
        raise InputError(f"{message} Use {most} or fewer.", ("analysis", "residual_components"))
    if analysis.cross_validate and 2 * analysis.cross_validate.folds > problem.data.cells.size:
        raise InputError(
            "analysis.cross_validate has too many folds for so few cells. Use fewer.", ("analysis", "cross_validate")
        )
    resampled, halved = analysis.bootstrap and analysis.bootstrap.mode, analysis.split_half and analysis.split_half.mode
    return Request(
        analysis,
        problem.constrained if analysis.compare is None else analysis.compare,
        _sampled_axis(problem, resampled, "bootstrap") if resampled else None,
        _sampled_axis(problem, halved, "split_half") if halved else None,
        read_rotation(recipe, recipe.rotate, problem, tables) if recipe.rotate else None,
        standards=read_standards(analysis.calibrate, study, tables) if analysis.calibrate else None,
        schemes=schemes,
    )


def _sampled_axis(problem: Problem, mode: str, name: str) -> int:
    key = "analysis", name, "mode"
    axis = problem.data.axis(mode, key)
    instead = "Name another mode" + (", or none to resample the residuals." if name == "bootstrap" else ".")
    faults = {
        "is one of a pair, so its levels are not independent observations": problem.paired and axis >= problem.ways - 2,
        "shifts, so its levels are not the same in every slice": problem.target.form.ragged and axis == 1,
        "has a full metric, which ties its levels together": axis in problem.metrics
        and problem.metrics[axis].ndim == 2,
        "has levels that across names": problem.across is not None and problem.across.axis == axis,
        "has too few levels": problem.data.shape[axis] < (2 if name == "split_half" else 3),
        "is the only one with loadings to compare": name == "split_half" and list(problem.ranks) == [axis],
    }
    for fault, holds in faults.items():
        if holds:
            raise InputError(f"{dotted(key)} is {mode!r}, which {fault}. {instead}", key)
    return axis
