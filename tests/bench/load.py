"""What a row of the table is, and the sizes that it works with."""

from collections.abc import Callable
from dataclasses import dataclass

from systems import System
from tree import Tree


@dataclass(frozen=True)
class Load:
    file_mib: int
    overwrite_count: int
    staged_tree: Tree | None

    @property
    def tree(self) -> Tree:
        assert self.staged_tree is not None
        return self.staged_tree


@dataclass(frozen=True)
class Row:
    name: str
    title: str
    unit: str
    # Called on fresh mounts of every layer.
    measure: Callable[[System, Load], float]
    # Measured beside twillfs, unless the command names the systems. The ratio is to the first.
    peers: tuple[str, ...] = ()
    # The row whose files this one works on.
    needs: str | None = None
    # Untimed work, before the mounts are made fresh.
    prepare: Callable[[System, Load], object] | None = None
    runs_on: type = object
    # The media on which it means something; by default all.
    media: tuple[str, ...] | None = None
    uses_tree: bool = False
    # A short row that changes nothing is run several times in each round.
    repeats: int = 1
    packages: tuple[str, ...] = ()
