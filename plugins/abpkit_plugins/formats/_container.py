"""Open what ffmpeg's libraries read."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from abpkit.plugin import AbpError

# A playlist that poses as a video must not make ffmpeg open the network.
LOCAL_ONLY = {"protocol_whitelist": "file"}


@contextmanager
def decoding(path: Path, complaint: str) -> Iterator[Any]:
    import av

    try:
        with av.open(str(path.resolve()), options=LOCAL_ONLY, metadata_errors="replace") as file:
            yield file
    except (av.FFmpegError, IndexError) as error:
        raise AbpError(f"{path}: {complaint}") from error
