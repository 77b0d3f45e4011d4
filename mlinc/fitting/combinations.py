"""What combines with what. Whatever does not is refused by name, before any data are read."""

from collections.abc import Iterator, Sequence
from itertools import product

from mlinc.design.attributes import constraint_specs
from mlinc.errors import InputError, Key, dotted, quoted
from mlinc.fitting.model import Model
from mlinc.job.schema import Recipe

PER_MODE = ("nonnegative", "orthogonal", "unimodal", "monotone")

# Pairs of features that no model takes together.
CLASHES = {
    ("poisson", "center"): "centred counts would be negative",
    ("poisson", "profile_distances"): "distances are no counts",
    ("poisson", "orthogonal"): "each level could then load on one component only, which its solver does not offer",
    ("weights", "profile_distances"): "the weights are those of the cells, and not of the distances",
}


def check_combinations(recipe: Recipe, model: Model, models: Sequence[type[Model]]) -> None:
    """`models` are all that there are, so that a refusal can name those that would do."""
    asked = dict(_features(recipe))
    for feature, key in asked.items():
        able = [other.name for other in models if feature in other.offers]
        if able and feature not in model.offers:
            raise InputError(
                f"{_named(feature, key)} is offered for {quoted(able)}, not for {model.name}. Remove it.", key
            )
    for (one, other), reason in CLASHES.items():
        if one in asked and other in asked:
            raise _refusal(one, asked[one], _named(other, asked[other]), reason)
    for clash in model.clashes():
        if feature := next((name for name in clash.features if name in asked), ""):
            raise _refusal(feature, asked[feature], clash.option, clash.reason)


def _features(recipe: Recipe) -> Iterator[tuple[str, Key]]:
    for name in ("dimensions", "across", "weights", "ridge", "nonnegative"):
        if getattr(recipe, name):
            yield name, (name,)
    if recipe.analysis.cross_validate:
        yield "cross_validate", ("analysis", "cross_validate")
    yield recipe.loss, ("loss",)
    for (_, key, spec), name in product(constraint_specs(recipe), PER_MODE):
        if getattr(spec, name):
            yield name, (*key, name)
    for index, step in enumerate(recipe.preprocess):
        yield step.name, ("preprocess", index, step.name)


def _named(feature: str, key: Key) -> str:
    return f"loss: {feature}" if key == ("loss",) else dotted(key)


def _refusal(feature: str, key: Key, other: str, reason: str) -> InputError:
    return InputError(f"{_named(feature, key)} cannot go with {other}: {reason}. Remove one of the two.", key)
