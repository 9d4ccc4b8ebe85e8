"""Parquet tables."""

from pathlib import Path

import numpy as np

from abpkit.plugin import Contents, Format, check_size, hookimpl
from abpkit_plugins.formats._frames import FrameFormat


class Parquet(FrameFormat):
    """A Parquet file. Its schema, metadata, index and compression are kept."""

    suffixes = (".parquet", ".pq")

    def read_frame(self, path: Path) -> Contents:
        import pandas
        import pyarrow
        from pyarrow import parquet

        with path.open("rb") as opened:
            file = parquet.ParquetFile(opened)
            check_size(path, cells=file.metadata.num_rows * file.metadata.num_columns)
            table = file.read()
            codec = file.metadata.row_group(0).column(0).compression
        index = (table.schema.pandas_metadata or {}).get("index_columns", [])
        places = [
            place
            for place, field in enumerate(table.schema)
            if field.name not in index and not pyarrow.types.is_nested(field.type)
        ]
        # As floats, long whole numbers with gaps among them would lose digits.
        nullable = {pyarrow.int64(): pandas.Int64Dtype(), pyarrow.uint64(): pandas.UInt64Dtype()}
        frame = table.select(places).to_pandas(ignore_metadata=True, types_mapper=nullable.get)
        for column, place in enumerate(places):
            if pyarrow.types.is_decimal(table.schema[place].type):
                frame.isetitem(column, frame.iloc[:, column].astype(float))
        return Contents(frame, facts={"columns": True}, encoding=(table, places, codec))

    def write_frame(self, contents: Contents, path: Path) -> None:
        import pyarrow
        from pyarrow import compute, parquet

        frame = contents.values
        if not contents.encoding or contents.missing is None:
            return parquet.write_table(pyarrow.Table.from_pandas(frame.rename(columns=str)), path)
        table, places, codec = contents.encoding
        for column in np.flatnonzero(contents.missing.any(0)).tolist():
            field = table.schema[places[column]]
            old = table[places[column]]
            new = pyarrow.array(frame.iloc[:, column])
            if not pyarrow.types.is_dictionary(field.type):
                if pyarrow.types.is_integer(field.type):
                    new = compute.round(new)
                new = compute.if_else(
                    contents.missing[:, column], new.cast(field.type, safe=False), old
                )
            table = table.set_column(places[column], field, new.cast(field.type))
        parquet.write_table(table, path, compression=codec.replace("UNCOMPRESSED", "NONE"))


@hookimpl
def abp_formats() -> dict[str, type[Format]]:
    return {"parquet": Parquet}
