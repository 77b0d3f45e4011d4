"""Level tables live in `mlinc.data.levels`."""

from mlinc.data.levels import LevelTable

__all__ = ["LevelTable"]
