"""What the steps did, in words."""

from collections.abc import Sequence

from mlinc.job.steps import Step


def steps_in_words(steps: Sequence[Step]) -> list[str]:
    """Sentences for a methods paragraph."""
    done = [_step_text(step) for step in steps if getattr(step, step.name) is not False]
    return [f"It was {', then '.join(done)}."] if done else []


def _step_text(step: Step) -> str:
    argument = getattr(step, step.name)
    if step.profile_distances:
        return f"turned into Euclidean distances between the profiles of {argument.between} over {argument.over}"
    return {
        "center": "centred across {}",
        "scale": "scaled to a root mean square of 1 within {}",
        "proportions": "turned into proportions across {}",
        "sqrt": "square-root transformed",
        "log1p": "transformed by log(1 + x)",
        "add": "shifted by {}",
        "symmetrize": "symmetrized",
    }[step.name].format(" and then ".join(argument) if isinstance(argument, list) else argument)
