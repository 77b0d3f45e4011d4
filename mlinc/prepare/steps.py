"""Every step of `preprocess`: the function that does it, and the kinds of array that it can work on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from mlinc.data.array import LabelledArray
from mlinc.errors import Key
from mlinc.job.steps import Step
from mlinc.prepare import choosing, distances, masking, standardising, transforms
from mlinc.prepare.workbench import Workbench


@dataclass(frozen=True)
class Action:
    """`run` takes the workbench, what follows the step's name in the job, and the step's key."""

    run: Callable[[Workbench, Any, Key], None]
    streams: bool = True
    keeps_zeros: bool = False  # so that a sparse array stays sparse


ACTIONS = {
    "keep": Action(choosing.keep, keeps_zeros=True),
    "drop": Action(choosing.drop, keeps_zeros=True),
    "subtract": Action(choosing.subtract),
    "mask": Action(masking.mask, streams=False),
    "fill": Action(masking.fill, streams=False),
    "center": Action(standardising.center),
    "scale": Action(standardising.scale, keeps_zeros=True),
    "proportions": Action(standardising.proportions),
    "sqrt": Action(transforms.sqrt, keeps_zeros=True),
    "log": Action(transforms.log),
    "log1p": Action(transforms.log1p, keeps_zeros=True),
    "add": Action(transforms.add),
    "symmetrize": Action(transforms.symmetrize, keeps_zeros=True),
    "profile_distances": Action(distances.profile_distances, streams=False),
}


def keep_zeros(steps: Sequence[Step]) -> bool:
    return all(ACTIONS[step.name].keeps_zeros for step in steps)


def require_possible(raw: LabelledArray, steps: Sequence[Step]) -> None:
    """Refuse, before any work, a step that this kind of array cannot take."""
    for index, step in enumerate(steps):
        action = ACTIONS[step.name]
        if not (action.keeps_zeros if raw.cells.sparse else action.streams):
            raw.cells.require_in_memory(("preprocess", index, step.name))


def run_step(bench: Workbench, index: int, step: Step) -> None:
    if step.argument is not False:
        ACTIONS[step.name].run(bench, step.argument, ("preprocess", index, step.name))
