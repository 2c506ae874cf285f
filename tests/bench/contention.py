"""Work that competes: with writers for the filesystem, or with other programs for the processors."""

import multiprocessing
import os
import random
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from host import MIB, Failure, run, seconds_for
from load import Load
from systems import System

WRITERS = 24
WRITER_FILE_BYTES = 16 * MIB
BLOCK_BYTES = 4096
LISTED_DIRECTORIES = 100
LISTED_FILES = 20


@contextmanager
def running(programs: list[Callable[[], None]]) -> Iterator[None]:
    """Each in a process of its own. None may end by itself."""
    processes = [multiprocessing.get_context("fork").Process(target=program) for program in programs]
    for process in processes:
        process.start()
    try:
        yield
        if not all(process.is_alive() for process in processes):
            raise Failure("a competing program stopped early")
    finally:
        for process in processes:
            process.kill()
        for process in processes:
            process.join()


def overwrite_for_ever(path: Path) -> None:
    generator = random.Random(path.name)
    block = generator.randbytes(BLOCK_BYTES)
    descriptor = os.open(path, os.O_WRONLY)
    while True:
        os.pwrite(descriptor, block, generator.randrange(0, WRITER_FILE_BYTES, BLOCK_BYTES))


def compute_for_ever() -> None:
    while True:
        pass


def writer_files(system: System) -> list[Path]:
    return [system.mountpoint / f"writer-{number}" for number in range(WRITERS)]


def listed_directories(system: System) -> list[Path]:
    return [system.mountpoint / f"listed-{number}" for number in range(LISTED_DIRECTORIES)]


def make_writer_files(system: System, _: Load) -> None:
    contents = random.Random(1).randbytes(WRITER_FILE_BYTES)
    for path in writer_files(system):
        path.write_bytes(contents)


def longest_wait(system: System, _: Load) -> float:
    """In milliseconds, of `ls -l` and `df` beside random writers."""

    def look(directory: Path) -> None:
        with os.scandir(directory) as entries:
            if sum(entry.stat().st_size == 0 for entry in entries) != LISTED_FILES:
                raise Failure(f"{directory} lacks files")
        os.statvfs(directory)

    # Just made, they need no disk; never listed, they are not in the kernel's cache of listings.
    for directory in listed_directories(system):
        directory.mkdir()
        for number in range(LISTED_FILES):
            (directory / str(number)).touch()
    waits: list[float] = []
    with running([partial(overwrite_for_ever, path) for path in writer_files(system)]):
        for directory in listed_directories(system):
            time.sleep(0.08)
            waits.append(seconds_for(partial(look, directory)))
    run("rm", "-r", *writer_files(system), *listed_directories(system))
    return max(waits) * 1000


def rsync_busy(system: System, load: Load) -> float:
    target = system.mountpoint / "busy-tree"

    def work() -> None:
        run("rsync", "-a", f"{load.tree.path}/", target)
        system.sync()

    with running([compute_for_ever] * len(os.sched_getaffinity(0))):
        seconds = seconds_for(work)
    run("rm", "-r", target)
    return load.tree.entry_count / seconds
