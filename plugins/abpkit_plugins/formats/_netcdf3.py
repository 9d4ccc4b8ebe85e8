"""How long a classic NetCDF file must be. The library reads what a cut one lacks as zeros."""

import math
from pathlib import Path
from typing import BinaryIO

_ITEM_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))  # By the type's code.


class _Header:
    """Reads the fields of the header in turn. Its versions differ in how wide they are."""

    def __init__(self, file: BinaryIO, version: int) -> None:
        self.file = file
        self.count_width = 8 if version == 5 else 4
        self.offset_width = 4 if version == 1 else 8

    def number(self, width: int | None = None) -> int:
        width = width or self.count_width
        if len(raw := self.file.read(width)) < width:
            raise EOFError
        return int.from_bytes(raw)

    def skip(self, item_size: int = 1) -> None:
        """A name or an attribute's values, which are padded to four bytes."""
        self.file.seek(4 * math.ceil(self.number() * item_size / 4), 1)

    def items(self) -> range:
        self.number(4)  # The list's tag.
        return range(self.number())

    def skip_attributes(self) -> None:
        for _ in self.items():
            self.skip()
            self.skip(_ITEM_SIZES[self.number(4)])


def needed_length(path: Path) -> int:
    """In bytes, by its header. Zero if it is not a classic file."""
    with path.open("rb") as file:
        magic = file.read(4)
        if magic not in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            return 0
        header = _Header(file, magic[3])
        n_records = header.number()
        lengths = []
        for _ in header.items():
            header.skip()
            lengths.append(header.number())
        header.skip_attributes()
        fixed: list[tuple[int, int]] = []
        in_records: list[tuple[int, int]] = []
        for _ in header.items():
            header.skip()
            sides = [lengths[header.number()] for _ in range(header.number())]
            header.skip_attributes()
            size = _ITEM_SIZES[header.number(4)] * math.prod(side or 1 for side in sides)
            header.number()  # Its size again, which overflows for a large variable.
            (in_records if 0 in sides else fixed).append((header.number(header.offset_width), size))
    ends = [start + size for start, size in fixed]
    is_counted = 0 < n_records < 256**header.count_width - 1  # A stream may not know how many.
    if in_records and is_counted:
        # A record is padded, unless it has just one variable.
        sizes = [size for _, size in in_records]
        record = sizes[0] if len(sizes) == 1 else sum(4 * math.ceil(size / 4) for size in sizes)
        ends += [start + (n_records - 1) * record + size for start, size in in_records]
    return max(ends, default=0)
