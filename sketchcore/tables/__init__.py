"""Files and dataframes, as batches for a sketch.

reader = TableReader("sales.csv", key="customer")
for batch in reader:
    sketch.add_rows(batch.keys, batch.values, batch.columns)
print(reader.report.notices)
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sketchcore.tables._batches import EntryBatch, RowBatch
    from sketchcore.tables._options import ReadOptions
    from sketchcore.tables._reader import EntryReader, TableReader
    from sketchcore.tables._report import ReadReport

__all__ = ["EntryBatch", "EntryReader", "ReadOptions", "ReadReport", "RowBatch", "TableReader"]

# Loaded on first use, so that a command can parse its flags without loading Polars.
_HOMES = {
    "EntryBatch": "_batches",
    "EntryReader": "_reader",
    "ReadOptions": "_options",
    "ReadReport": "_report",
    "RowBatch": "_batches",
    "TableReader": "_reader",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'sketchcore.tables' has no attribute {name!r}")
        return getattr(importlib.import_module(f"sketchcore.tables.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
