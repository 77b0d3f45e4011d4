"""The one small language of formulas and conditions. It is parsed here, never by Python, so it cannot run code."""

from mlinc.expressions.evaluation import Expression, Lookup

__all__ = ["Expression", "Lookup"]
