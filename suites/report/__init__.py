"""One page over all the records in a folder. It needs the standard library alone, and so no Firedrake."""

import os
from pathlib import Path

from .page import page
from .results import collect
from .verdicts import verdicts


def publish(out: Path, verdicts_path: Path | None = None) -> Path:
    """Write OUT/report.html, and return its path."""
    results, target = collect(out), out / "report.html"
    if not any(result.records for result in results):
        problems = [problem for result in results for problem in result.unreadable.values()]
        raise ValueError("; ".join(problems) or f"there are no records in {out}: run `tables`, or one `table`, first")
    _write(target, page(results))
    if verdicts_path:
        _write(verdicts_path, verdicts(results, Path(os.path.relpath(out, verdicts_path.parent))))
    return target


def _write(path: Path, text: str) -> None:
    partial = path.with_name(f".srfire-{os.getpid()}.partial")
    try:
        partial.write_text(text, encoding="utf-8", errors="replace")
        partial.replace(path)
    except OSError as error:
        partial.unlink(missing_ok=True)
        raise ValueError(f"cannot write {path}: {error.strerror}") from error
