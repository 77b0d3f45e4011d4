"""What an analysis gives back. The result folder, the console and the report take it as it is."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from mlinc.errors import Notice
from mlinc.table import Table


@dataclass(frozen=True)
class Answer:
    """`tables` go by file name without `.csv`. `sentences` state the finding, and `methods` how it was reached."""

    tables: Mapping[str, Table] = field(default_factory=dict)
    notices: Sequence[Notice] = ()
    sentences: Sequence[str] = ()
    methods: Sequence[str] = ()
    fit_columns: Mapping[str, Any] = field(default_factory=dict)
