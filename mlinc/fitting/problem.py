"""A problem: what is to be fitted, together with the model that fits it."""

from dataclasses import dataclass, field

from mlinc.fitting.model import Model
from mlinc.fitting.specification import Specification


@dataclass(frozen=True, eq=False)
class Problem(Specification):
    model: Model = field(kw_only=True)
