"""`frame_sheet` lives in `mlinc.data.files`."""

from mlinc.data.files import frame_sheet

__all__ = ["frame_sheet"]
