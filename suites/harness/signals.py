"""End at once on Ctrl-C or a kill, except while results are being written."""

import ctypes
import os
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from types import FrameType
from typing import NoReturn

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_GRACE = 3  # seconds; a second signal within them would make mpiexec abandon its ranks
_PR_SET_PDEATHSIG = 1


def raise_on_broken_pipes() -> None:
    """Python's own way. PETSc replaces it with an abort, which a dropped connection or a dead job would set off."""
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)


def ending_on_signals() -> AbstractContextManager[None]:
    """An exception would not do: PETSc turns one in a callback into a solver's failure, and other ranks would wait."""

    def end(number: int, frame: FrameType | None) -> NoReturn:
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


def supervise(command: Sequence[str]) -> int:
    """Run a command to its exit status. A signal to this process ends both, the command first."""

    def end(number: int, frame: FrameType | None) -> NoReturn:
        raise SystemExit(128 + number)

    with _handled_by(end), subprocess.Popen(command, preexec_fn=_end_with_parent) as child:
        try:
            return child.wait()
        finally:
            with suppress(subprocess.TimeoutExpired):  # a terminal or a scheduler has signalled the command too
                child.wait(_GRACE)
            child.terminate()


def _end_with_parent() -> None:
    if sys.platform == "linux":  # for SIGKILL, which cannot be passed on
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)


@contextmanager
def _handled_by(handler: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    before = {number: signal.signal(number, handler) for number in _SIGNALS}
    try:
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, signal.SIG_DFL if old is None else old)
