"""Parquet tables."""

from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from abpkit.plugin import AbpError, Contents, Format, check_size, hookimpl
from abpkit_plugins.formats._frames import FrameFormat

LARGEST = 2**33  # Unpacked bytes.
MOST_TEXT = 2**29  # In bytes, once each row has its own copy.


@dataclass(frozen=True)
class Origin:
    """places: those of the frame's columns in the Arrow table. has_int96: Spark's timestamps."""

    table: Any
    places: list[int]
    codec: str
    has_int96: bool


def _check_sizes(opened: Any, path: Path) -> None:
    """A few bytes can stand for one long text in a million rows, so that is read unexpanded."""
    from pyarrow import compute, parquet, types

    metadata = parquet.read_metadata(opened)
    leaves = [metadata.schema.column(index) for index in range(metadata.num_columns)]
    groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
    n_values = sum(
        group.column(index).num_values for group in groups for index in range(len(leaves))
    )
    check_size(path, cells=n_values)
    if sum(group.total_byte_size for group in groups) > LARGEST:
        raise AbpError(f"{path}: it unpacks to over {LARGEST >> 30} GiB. Split it.")
    names = [leaf.path for leaf in leaves if leaf.physical_type == "BYTE_ARRAY"]
    n_bytes = metadata.num_rows * sum(max(leaf.length, 0) for leaf in leaves)
    for column in parquet.ParquetFile(opened, read_dictionary=names).read(names).columns:
        for chunk in column.chunks:
            for texts in _leaves(chunk):
                if types.is_dictionary(texts.type):
                    lengths = compute.binary_length(texts.dictionary).take(texts.indices)
                    n_bytes += compute.sum(lengths).as_py() or 0
    if n_bytes > MOST_TEXT:
        raise AbpError(f"{path}: it has over {MOST_TEXT >> 20} MiB of text. Drop those columns.")


def _leaves(array: Any) -> list[Any]:
    from pyarrow import types

    if types.is_struct(array.type):
        return [leaf for field in array.flatten() for leaf in _leaves(field)]
    return _leaves(array.values) if types.is_nested(array.type) else [array]


def _read_table(opened: Any, has_int96: bool) -> Any:
    """Spark's timestamps are read in nanoseconds, unless some are too far off for that."""
    from pyarrow import compute, parquet, types

    table = parquet.ParquetFile(opened).read()
    if not has_int96:
        return table
    coarse = parquet.ParquetFile(opened, coerce_int96_timestamp_unit="us").read()
    for place, field in enumerate(coarse.schema):
        if types.is_timestamp(field.type):
            furthest = compute.max(compute.abs(coarse[place].cast("int64"))).as_py() or 0
            if furthest >= 2**63 // 1000:
                table = table.set_column(place, field, coarse[place])
    return table


def _with_fills(old: Any, cells: Any, is_new: Any) -> Any:
    """An Arrow column of its own type, in which only those rows change."""
    import pyarrow
    from pyarrow import compute, types

    is_coded = types.is_dictionary(old.type)
    kind = old.type.value_type if is_coded else old.type
    fills = cells[is_new].astype(object).tolist()
    if types.is_decimal(kind):
        fills = [Decimal(f"{fill:.{max(kind.scale, 0)}f}") for fill in fills]
    elif types.is_integer(kind):
        fills = [round(fill) for fill in fills]
    new = pyarrow.array(fills).cast(kind, safe=False)
    whole = old.combine_chunks()
    if not is_coded:
        rows = np.arange(len(whole))
        rows[is_new] = len(whole) + np.arange(len(new))
        return pyarrow.concat_arrays([whole, new]).take(rows)
    # The levels keep their order, and any that are not used.
    unseen = compute.unique(new.filter(compute.invert(compute.is_in(new, whole.dictionary))))
    levels = pyarrow.concat_arrays([whole.dictionary, unseen])
    codes = compute.index_in(new, levels).cast(whole.indices.type)
    indices = compute.replace_with_mask(whole.indices, pyarrow.array(is_new), codes)
    return pyarrow.DictionaryArray.from_arrays(indices, levels, ordered=old.type.ordered)


class Parquet(FrameFormat):
    """A Parquet file. Its schema, metadata, index and compression are kept."""

    suffixes = (".parquet", ".pq")
    adds = ("columns",)

    def read_frame(self, path: Path) -> Contents:
        import pandas
        import pyarrow
        from pyarrow import parquet

        with path.open("rb") as opened:
            _check_sizes(opened, path)
            metadata = parquet.read_metadata(opened)
            has_int96 = any(leaf.physical_type == "INT96" for leaf in metadata.schema)
            table = _read_table(opened, has_int96)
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
        if any(isinstance(name, str) for name in index):
            frame.index = pandas.read_parquet(path, columns=[]).index
        codec = metadata.row_group(0).column(0).compression.replace("UNCOMPRESSED", "NONE")
        return Contents(
            frame, facts={"columns": True}, encoding=Origin(table, places, codec, has_int96)
        )

    def write_frame(self, contents: Contents, path: Path) -> None:
        import pyarrow
        from pyarrow import parquet

        frame = contents.values
        origin = contents.encoding
        if not origin or contents.missing is None:
            return parquet.write_table(pyarrow.Table.from_pandas(frame.rename(columns=str)), path)
        table = origin.table
        width = len(origin.places)
        for name, cells in frame.iloc[:, width:].items():
            table = table.append_column(str(name), pyarrow.Array.from_pandas(cells))
        for column in np.flatnonzero(contents.missing[:, :width].any(0)).tolist():
            place = origin.places[column]
            filled = _with_fills(table[place], frame.iloc[:, column], contents.missing[:, column])
            table = table.set_column(place, table.schema[place], filled)
        parquet.write_table(
            table, path, compression=origin.codec, use_deprecated_int96_timestamps=origin.has_int96
        )


@hookimpl
def abp_formats() -> dict[str, type[Format]]:
    return {"parquet": Parquet}
