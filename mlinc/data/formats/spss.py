"""SPSS's .sav and .zsav: one table, with value labels and dates. User-missing values are missing."""

from pathlib import Path

from mlinc.data.formats.contents import Variables, variable_of, with_value_labels
from mlinc.errors import missing_extra


def variables(path: Path, name: str, memory: int) -> Variables:
    try:
        import pyreadstat
    except ImportError:
        raise missing_extra(f"Reading {name}", "spss") from None
    frame, meta = pyreadstat.read_sav(str(path), user_missing=False, dates_as_pandas_datetime=True)
    return {"": variable_of(with_value_labels(frame, meta.variable_value_labels, name))}
