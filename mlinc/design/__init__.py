"""Constraints: from design files, attributes and formulas to orthonormal bases."""
