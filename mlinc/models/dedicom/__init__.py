"""DEDICOM: a square table of directed relations, or a stack of them, as A R A′."""

from mlinc.models.dedicom.model import Dedicom

__all__ = ["Dedicom"]
