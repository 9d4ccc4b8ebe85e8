"""Polars frames, which are filled as pandas frames and come back with their own types."""

from typing import Any


def is_polars(values: object) -> bool:
    """It does not import polars, which need not be installed."""
    return type(values).__module__.startswith("polars.") and hasattr(values, "schema")


def to_pandas(frame: Any) -> Any:
    import pandas
    import pyarrow

    # As floats, long whole numbers with gaps among them would lose digits.
    nullable = {pyarrow.int64(): pandas.Int64Dtype(), pyarrow.uint64(): pandas.UInt64Dtype()}
    return frame.to_arrow().to_pandas(types_mapper=nullable.get)


def with_gaps_from(frame: Any, filled: Any) -> Any:
    """The polars frame, with what a pandas frame of its shape has wherever it has a gap."""
    import polars

    given = to_pandas(frame)
    if len(filled) != len(given):  # Rows were added.
        return polars.from_pandas(filled).cast(dict(frame.schema))
    columns = []
    for place, column in enumerate(frame.get_columns()):
        cells = filled.iloc[:, place]
        is_new = (given.iloc[:, place] != cells).fillna(True).to_numpy(
            bool
        ) & cells.notna().to_numpy()
        if is_new.any() and not column.dtype.is_nested():
            new = polars.from_pandas(cells.where(is_new).reset_index(drop=True))
            new = new.cast(polars.String) if new.dtype == polars.Categorical else new
            column = (
                new.cast(column.dtype).zip_with(polars.Series(is_new), column).alias(column.name)
            )
        columns.append(column)
    columns += polars.from_pandas(filled.iloc[:, len(columns) :]).get_columns()
    return polars.DataFrame(columns)
