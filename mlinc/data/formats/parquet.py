"""Parquet: one table, with Arrow's types and the index that pandas wrote."""

import base64
import gzip
import io
from pathlib import Path
from typing import Any

from mlinc.data.formats.contents import Variables, table_of, variable_of
from mlinc.data.limits import require_room
from mlinc.errors import missing_extra


def variables(path: Path, name: str, memory: int) -> Variables:
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise missing_extra(f"Reading {name}", "parquet") from None
    import pandas as pd

    with path.open("rb") as raw:
        packed = raw.read(2) == b"\x1f\x8b"
        raw.seek(0)
        file = parquet.ParquetFile(io.BytesIO(gzip.GzipFile(fileobj=raw).read(max(memory, 10**8))) if packed else raw)
        require_room([file.metadata.num_rows, file.metadata.num_columns], memory, name)
        table = file.read()
    # By default, a logical column with a blank would become one of Python objects.
    frame = table.to_pandas(date_as_object=False, types_mapper={pyarrow.bool_(): pd.BooleanDtype()}.get)
    for place, field in enumerate(table.schema):
        if pyarrow.types.is_decimal(field.type) and field.name in frame.columns:
            frame[field.name] = [float("nan" if cell is None else cell) for cell in table.column(place).to_pylist()]
    for column in _categorical(file) & set(frame.columns):
        frame[column] = frame[column].astype("category")
    return {"": variable_of(table_of(frame))}


def _categorical(file: Any) -> set[str]:
    """The columns that the writer declared as categories. Arrow itself restores only those of text."""
    import pyarrow

    declared = (file.metadata.metadata or {}).get(b"ARROW:schema")
    schema = pyarrow.ipc.read_schema(pyarrow.py_buffer(base64.b64decode(declared))) if declared else ()
    return {field.name for field in schema if pyarrow.types.is_dictionary(field.type)}
