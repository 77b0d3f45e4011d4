"""Constrained multilinear models: CANDELINC, LINCINDS, TUCKALS, DEDICOM and DCDD."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mlinc.errors import BusyError, InputError, MlincError, Notice
from mlinc.table import Table
from mlinc.version import __version__

if TYPE_CHECKING:
    from mlinc.api import fit, predict, run
    from mlinc.pipeline import Result

__all__ = ["BusyError", "InputError", "MlincError", "Notice", "Result", "Table", "__version__", "fit", "predict", "run"]


def __getattr__(name: str) -> Any:
    """Import NumPy only when it is needed, so that `mlinc --help` is quick."""
    if name in __all__:
        return getattr(import_module("mlinc.api"), name)
    raise AttributeError(f"module 'mlinc' has no attribute {name!r}")
