"""The main job with `--minutes 1`, beside an earlier release's default run, from file to file.

pip install --no-deps --target EARLIER path/to/a/clone/of/that/release
python benchmarks/main_job.py EARLIER [FOLDERS...]
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

from common import print_table
from releases import train


def rows(earlier: Path, folders: list[Path]) -> Iterator[dict[str, object]]:
    for folder in (None, *folders):
        data = [str(folder.resolve())] if folder else []
        arguments = [*data, "--model", "object", "--obs", "masked:p0.9"]
        old = train(earlier, arguments)
        new = train(None, [*arguments, "--minutes", "1"])
        yield {
            "Pictures": folder.name if folder else "built in",
            "Error: earlier, now": f"{old.error:.4f}, {new.error:.4f}",
            "Error's ratio": new.error / old.error,
            "Seconds": f"{old.seconds:.0f}, {new.seconds:.0f}",
            "Time's ratio": new.seconds / old.seconds,
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("earlier", type=Path, help="the folder that it is installed in")
    parser.add_argument("folders", type=Path, nargs="*", help="of pictures, besides the built-in")
    given = parser.parse_args()
    print_table(rows(given.earlier, given.folders))
