"""What snapshots and clones cost, beside btrfs: with many files, and with many snapshots."""

import os
import random
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import median

import big_file
from extras import FILES_PER_DIRECTORY, file_path
from host import MIB, Failure, run, seconds_for, touch_free_memory
from load import Load
from report import format_figure, print_table, summarise
from systems import Btrfs, Snapshotting, Twillfs, fresh

KINDS: dict[str, type[Snapshotting]] = {"twillfs": Twillfs, "btrfs": Btrfs}
FEW_FILES = 10
# Of each command that takes milliseconds, in each round.
REPEATS = 3
# The file and the directory that change before each of the many snapshots.
HISTORY_BLOCKS = 4096
HISTORY_ENTRIES = 1000
HISTORY = random.Random(1).randbytes(HISTORY_BLOCKS * big_file.BLOCK_BYTES)
LIVE_ROWS = (("Long write", "MiB/s"), ("Long read", "MiB/s"), ("Random 4 KiB overwrites, then `fsync`", "writes/s"))


@dataclass(frozen=True)
class Sizes:
    medium: str
    rounds: int
    file_count: int
    snapshot_count: int
    load: Load


class Results:
    def __init__(self) -> None:
        # By a row's title and unit, and then by system.
        self.rows: dict[tuple[str, str], dict[str, list[float]]] = {}
        self.peak_mib = 0.0

    def add(self, system: Snapshotting, title: str, unit: str, figure: float) -> None:
        name = type(system).__name__.lower()
        print(f"{name}, {title}: {format_figure(figure)} {unit}", file=sys.stderr, flush=True)
        self.rows.setdefault((title, unit), {}).setdefault(name, []).append(figure)

    def time(self, system: Snapshotting, title: str, work: Callable[[], object]) -> None:
        self.add(system, title, "ms", 1000 * seconds_for(work))

    def refresh(self, system: Snapshotting) -> None:
        """Each daemon's peak is noted before it ends."""
        if isinstance(system, Twillfs):
            self.peak_mib = max(self.peak_mib, system.peak_memory_mib())
        system.refresh()

    def add_ratio(self, system: Snapshotting, title: str, over: tuple[str, str], under: tuple[str, str]) -> None:
        name = type(system).__name__.lower()
        self.add(system, title, "×", median(self.rows[over][name]) / median(self.rows[under][name]))

    def print(self, title: str) -> None:
        lines = [[*row, *(summarise(figures.get(name)) for name in KINDS)] for row, figures in self.rows.items()]
        print_table(title, ["Work", "Unit", *KINDS], lines)


@contextmanager
def both_systems(scratch: Path, sizes: Sizes) -> Iterator[list[Snapshotting]]:
    with ExitStack() as stack:
        systems = []
        for name, kind in KINDS.items():
            (scratch / name).mkdir(exist_ok=True)
            disk_bytes = (2 * sizes.load.file_mib + 8192) * MIB
            systems.append(stack.enter_context(fresh(kind, scratch / name, sizes.medium, disk_bytes)))
            systems[-1].prepare_snapshots()
        yield systems


def on_each_at_once(systems: list[Snapshotting], what: str, work: Callable[[Snapshotting], None]) -> None:
    """For set-up, which is not measured."""
    started = time.monotonic()
    with ThreadPoolExecutor(len(systems)) as threads:
        list(threads.map(work, systems))
    print(f"{what} took {time.monotonic() - started:.0f} s", file=sys.stderr, flush=True)


def add_files(system: Snapshotting, numbers: range) -> None:
    for number in numbers:
        path = file_path(f"{system.mountpoint}/files", number)
        if number % FILES_PER_DIRECTORY == 0:
            os.makedirs(os.path.dirname(path))
        os.mknod(path)
    system.sync()


def time_commands(system: Snapshotting, results: Results, file_count: int, label: str) -> None:
    """Three files change between two snapshots, and the older one is deleted."""
    numbers = random.Random(label).sample(range(file_count), 3)
    grown, renamed, touched = (Path(file_path(f"{system.mountpoint}/files", number)) for number in numbers)
    grown.write_bytes(HISTORY[:100_000])
    system.take_snapshot("old")
    grown.write_bytes(HISTORY[1:200_000])
    renamed.rename(moved := renamed.with_name("moved"))
    touched.touch()
    system.sync()

    def compare() -> None:
        if grown.name not in system.compare_snapshots("old", "new"):
            raise Failure("a changed file is not among the differences")

    results.time(system, f"Take a snapshot of {file_count:,} files", lambda: system.take_snapshot("new"))
    results.time(system, f"`diff` of three changes in {file_count:,} files", compare)
    results.time(system, f"Delete that snapshot of {file_count:,} files", lambda: system.delete_snapshot("old"))
    system.delete_snapshot("new")
    moved.rename(renamed)


def with_many_files(scratch: Path, sizes: Sizes, results: Results) -> None:
    counts = sorted({FEW_FILES, max(FEW_FILES, sizes.file_count)})
    with both_systems(scratch, sizes) as systems:
        for start, count in zip([0, *counts], counts):
            on_each_at_once(systems, f"Making {count:,} files", lambda system: add_files(system, range(start, count)))
            for system in systems:
                results.refresh(system)
                for number in range(sizes.rounds * REPEATS):
                    time_commands(system, results, count, str(number))


def make_history(system: Snapshotting, snapshot_count: int) -> None:
    generator, folder = random.Random(2), system.mountpoint / "folder"
    folder.mkdir()
    for number in range(HISTORY_ENTRIES):
        os.mknod(folder / str(number))
    with (system.mountpoint / "history").open("wb", buffering=0) as file:
        big_file.write_at(file.fileno(), HISTORY, 0)
        for number in range(snapshot_count):
            system.take_snapshot(str(number))
            offset = generator.randrange(0, len(HISTORY), big_file.BLOCK_BYTES)
            big_file.write_at(file.fileno(), generator.randbytes(big_file.BLOCK_BYTES), offset)
            os.unlink(folder / str(number))
            os.mknod(folder / str(number + HISTORY_ENTRIES))
    system.sync()


def time_live_work(system: Snapshotting, results: Results, load: Load, label: str, has_snapshots: bool) -> None:
    """With snapshots, the newest holds the file as it was just before each row."""
    path, names = big_file.big_file(system), []
    path.touch()
    for (title, unit), work in zip(LIVE_ROWS, (big_file.write, big_file.read, big_file.overwrite)):
        if has_snapshots:
            names.append(work.__name__)
            system.take_snapshot(names[-1])
        results.refresh(system)
        touch_free_memory(3 * load.file_mib * MIB)
        results.add(system, f"{title}, {label}", unit, work(system, load))
    path.unlink()
    for name in names:
        system.delete_snapshot(name)
    system.sync()


def time_oldest(system: Snapshotting, results: Results, label: str) -> None:
    oldest = system.mountpoint / ".snapshots" / "0"

    def read() -> None:
        if (oldest / "history").read_bytes() != HISTORY:
            raise Failure("the oldest snapshot's file has changed")

    def list_folder() -> None:
        with os.scandir(oldest / "folder") as entries:
            numbers = sorted(int(entry.name) for entry in entries if entry.stat().st_size == 0)
        if numbers != list(range(HISTORY_ENTRIES)):
            raise Failure("the oldest snapshot's directory has changed")

    results.refresh(system)
    results.time(system, f"Read a file of {len(HISTORY) // MIB} MiB in the oldest of {label}", read)
    results.time(system, f"List a directory of {HISTORY_ENTRIES:,} in the oldest of {label}", list_folder)


def time_clone(system: Snapshotting, results: Results, sizes: Sizes) -> None:
    source, clone = big_file.big_file(system), system.mountpoint / "clone"

    def copy() -> None:
        run("cp", "--reflink=auto", source, clone)
        system.sync()

    big_file.write(system, sizes.load)
    for _ in range(sizes.rounds):
        results.refresh(system)
        results.time(system, f"Clone a file of {sizes.load.file_mib:,} MiB with `cp`, and sync", copy)
        big_file.read_rate(clone, sizes.load.file_mib)
        clone.unlink()


def with_many_snapshots(scratch: Path, sizes: Sizes, results: Results) -> None:
    none, many = "no snapshot", f"{sizes.snapshot_count:,} snapshots"
    with both_systems(scratch, sizes) as systems:
        for system in systems * sizes.rounds:
            time_live_work(system, results, sizes.load, none, False)
        on_each_at_once(systems, f"Taking {many}", lambda system: make_history(system, sizes.snapshot_count))
        for system in systems * sizes.rounds:
            time_live_work(system, results, sizes.load, many, True)
        for system in systems:
            for title, unit in LIVE_ROWS:
                rows = (f"{title}, {many}", unit), (f"{title}, {none}", unit)
                results.add_ratio(system, f"{title}, {many} over none", *rows)
        for system in systems * sizes.rounds:
            time_oldest(system, results, many)
        for system in systems:
            time_clone(system, results, sizes)
            results.refresh(system)
        results.add(systems[0], "The daemon's peak memory in all of this", "MiB", results.peak_mib)


def measure(scratch: Path, sizes: Sizes) -> None:
    results = Results()
    try:
        with_many_files(scratch, sizes, results)
        with_many_snapshots(scratch, sizes, results)
    finally:
        load = f"a file of {sizes.load.file_mib:,} MiB, {sizes.load.overwrite_count:,} overwrites"
        results.print(f"Snapshots on {sizes.medium}: {load}; rounds: {sizes.rounds}.")
