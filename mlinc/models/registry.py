"""The models that a job can name."""

from collections.abc import Mapping
from typing import Any

from mlinc.errors import InputError, suggestion
from mlinc.fitting.model import Model
from mlinc.models.candelinc import Candelinc
from mlinc.models.dcdd import Dcdd
from mlinc.models.dedicom import Dedicom
from mlinc.models.idioscal import Idioscal
from mlinc.models.lincinds import Lincinds
from mlinc.models.parafac2 import Parafac2
from mlinc.models.tuckals import Tuckals1, Tuckals2, Tuckals3

MODELS: list[type[Model]] = []
BY_NAME: dict[str, type[Model]] = {}


def register(*models: type[Model]) -> None:
    """Let jobs name these models, by their names or their synonyms."""
    MODELS.extend(models)
    BY_NAME.update({name: model for model in models for name in (model.name, *model.synonyms)})


register(Candelinc, Parafac2, Lincinds, Idioscal, Tuckals3, Tuckals2, Tuckals1, Dedicom, Dcdd)


def model_named(name: str, options: Mapping[str, Any]) -> Model:
    if name.lower() not in BY_NAME:
        raise InputError(f"model is {name!r}, which is not a model. {suggestion(name, BY_NAME)}", ("model",))
    return BY_NAME[name.lower()](options)
