"""The sizes of the scalability study, which the user may set."""

import argparse
from dataclasses import dataclass

SMALLEST, LARGEST_POOL = 100, 1_000_000


@dataclass(frozen=True)
class Study:
    """Rising numbers of unknowns, candidates and ranks."""

    sizes: tuple[int, ...] = (400_000, 1_000_000, 4_000_000)
    sizes_3d: tuple[int, ...] = (100_000, 1_000_000)
    pools: tuple[int, ...] = (3_000, 15_000, 100_000)
    rank_counts: tuple[int, ...] = (1, 2)
    launcher: str = ""
    petsc_flags: tuple[str, ...] = ()

    @classmethod
    def of(cls, options: argparse.Namespace, petsc_flags: list[str]) -> "Study":
        default = QUICK if options.quick else cls()
        given = {name: getattr(options, name) or getattr(default, name) for name in ("sizes", "sizes_3d", "pools")}
        if min(given["sizes"] + given["sizes_3d"]) < SMALLEST:
            raise ValueError(f"a size must be at least {SMALLEST} unknowns")
        if max(given["pools"]) > LARGEST_POOL:
            raise ValueError(f"a pool may have at most {LARGEST_POOL:,} candidates")
        ranks = options.rank_counts or (1, max(2, options.ranks))
        return cls(**given, rank_counts=ranks, launcher=options.launcher, petsc_flags=tuple(petsc_flags))

    def describe(self) -> str:
        lists = {"2D": self.sizes, "3D": self.sizes_3d, "pools": self.pools, "ranks": self.rank_counts}
        return "; ".join(f"{name} {' '.join(map(str, numbers))}" for name, numbers in lists.items())


QUICK = Study((300, 1_000), (300,), (9, 200))
