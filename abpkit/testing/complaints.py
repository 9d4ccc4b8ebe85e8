"""How a check fails: with an `AssertionError` that says what is wrong."""

from collections.abc import Iterator
from contextlib import contextmanager

from abpkit.runtime.errors import AbpError


def require(condition: object, complaint: str) -> None:
    if not condition:
        raise AssertionError(complaint)


@contextmanager
def asserting() -> Iterator[None]:
    try:
        yield
    except AbpError as error:
        raise AssertionError(str(error)) from error
