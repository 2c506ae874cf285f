"""Files that are not written in order, or not alone."""

import os
import random
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from big_file import read_rate, stamp, write_at
from host import MIB
from load import Load
from systems import System

PIECE_BYTES = 256 << 10
SHUFFLED_MIB = 256
GROWING_FILES = 8
GROWN_MIB = 32
TRICKLE_BYTES = 10_000
TRICKLE_COUNT = 100
TRICKLE_PAUSE_SECONDS = 0.1


def fill_shuffled(system: System, _: Load) -> None:
    """As a torrent client does."""
    generator = random.Random(1)
    piece = bytearray(generator.randbytes(PIECE_BYTES))
    offsets = list(range(0, SHUFFLED_MIB * MIB, PIECE_BYTES))
    generator.shuffle(offsets)
    with (system.mountpoint / "shuffled").open("wb", buffering=0) as file:
        os.posix_fallocate(file.fileno(), 0, SHUFFLED_MIB * MIB)
        for count, offset in enumerate(offsets, 1):
            write_at(file.fileno(), stamp(piece, offset), offset)
            # A download is slow, so no cache sees much of it at once.
            if count % 64 == 0:
                os.fsync(file)


def read_shuffled(system: System, _: Load) -> float:
    return read_rate(system.mountpoint / "shuffled", SHUFFLED_MIB)


@contextmanager
def new_files(system: System, prefix: str) -> Iterator[list[int]]:
    with ExitStack() as stack:
        paths = (system.mountpoint / f"{prefix}{number}" for number in range(GROWING_FILES))
        yield [stack.enter_context(path.open("wb", buffering=0)).fileno() for path in paths]


def grow_together(system: System, _: Load) -> None:
    """As cameras do. A sync stands for the time that passes between pieces."""
    piece = bytearray(random.Random(1).randbytes(PIECE_BYTES))
    with new_files(system, "grown") as descriptors:
        for offset in range(0, GROWN_MIB * MIB, PIECE_BYTES):
            for descriptor in descriptors:
                write_at(descriptor, stamp(piece, offset), offset)
            system.sync()


def read_grown(system: System, _: Load) -> float:
    return read_rate(system.mountpoint / f"grown{GROWING_FILES // 2}", GROWN_MIB)


def trickle(system: System, _: Load) -> float:
    """As logs do, in real time. Gives the bytes that reach the disks for each one appended."""
    line = random.Random(1).randbytes(TRICKLE_BYTES)
    before = sum(counts.written_bytes for counts in system.counts())
    with new_files(system, "log") as descriptors:
        for number in range(TRICKLE_COUNT):
            for descriptor in descriptors:
                write_at(descriptor, line, number * TRICKLE_BYTES)
            time.sleep(TRICKLE_PAUSE_SECONDS)
    system.refresh()
    written_bytes = sum(counts.written_bytes for counts in system.counts()) - before
    return written_bytes / (GROWING_FILES * TRICKLE_COUNT * TRICKLE_BYTES)
