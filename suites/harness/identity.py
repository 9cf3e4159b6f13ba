"""What a run must share with a finished one for that to stand in for it. It needs the standard library alone."""

import hashlib
import importlib.util
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .registry import Suite, find
from .schema import FIGURE_FORMATS, TABLE_FORMATS, Record, read_record
from .study import Study

_SUITES = Path(__file__).parent.parent


@dataclass(frozen=True)
class Identity:
    seed: int
    quick: bool
    ranks: int = 1
    members: int = 1
    study: Study | None = None

    def fields(self) -> dict[str, Any]:
        """As a record's provenance holds them."""
        size = "quick" if self.quick else "full"
        fields = {"ranks": self.ranks, "seed": self.seed, "size": size, "source": _source_digest()}
        fields |= {"members": self.members} if self.members > 1 else {}
        return fields | ({"study": self.study.describe()} if self.study else {})

    def is_finished(self, suite: Suite, out: Path) -> bool:
        """Whether all the suite's files exist, from this source and these settings."""
        folder, wanted = out / suite.name, {"members": None} | self.fields()
        names = [f"{table}.{kind}" for table in suite.tables for kind in TABLE_FORMATS]
        names += [f"{figure}.{kind}" for figure in suite.figures for kind in FIGURE_FORMATS]
        try:
            records = [read_record(folder / f"{table}.json") for table in suite.tables]
        except (OSError, ValueError):
            return False
        current = all(record["provenance"].get(key) == value for record in records for key, value in wanted.items())
        return current and all((folder / name).exists() for name in names)

    def recorded(self, table: str, out: Path) -> Record | None:
        """A table's record, if the folder has a whole one of this seed and size, from any source."""
        try:
            record = read_record(out / find("table", table).name / f"{table}.json")
        except (OSError, ValueError):
            return None
        settings = record["provenance"]["seed"], record["provenance"]["size"] == "quick"
        return record if settings == (self.seed, self.quick) else None


def _source_digest() -> str:
    library, digest = importlib.util.find_spec("srfire"), hashlib.sha256()
    assert library is not None and library.origin is not None
    for root in (Path(library.origin).parent, _SUITES):
        for path in sorted(set(root.rglob("*.py")) - set(_SUITES.glob("report/*.py"))):  # the report only reads
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]
