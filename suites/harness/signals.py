"""End at once on Ctrl-C or a kill, except while results are being written."""

import os
import signal
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from types import FrameType

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def ending_on_signals() -> AbstractContextManager[None]:
    """An exception would not do: PETSc turns one in a callback into a solver's failure, and other ranks would wait."""

    def end(number: int, frame: FrameType | None) -> None:
        os.write(2, b"\nsrfire: interrupted. Finished tables are kept, and `tables` resumes.\n")
        os._exit(128 + number)

    return _handled_by(end)


@contextmanager
def uninterrupted() -> Iterator[None]:
    held: list[int] = []
    try:
        with _handled_by(lambda number, frame: held.append(number)):
            yield
    finally:
        for number in held:
            signal.raise_signal(number)


@contextmanager
def _handled_by(handler: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    before = {number: signal.signal(number, handler) for number in _SIGNALS}
    try:
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, signal.SIG_DFL if old is None else old)
