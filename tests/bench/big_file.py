"""Work on one big file: streaming, repair and small overwrites."""

import os
import random
import time
from pathlib import Path

from host import MIB, Failure, seconds_for
from load import Load
from systems import Repairable, System, Twillfs

BLOCK_BYTES = 4096
STAMP_BYTES = 8
SUSTAINED_SECONDS = 15
SYNCED_SECONDS = 3


def big_file(system: System) -> Path:
    return system.mountpoint / "big"


def stamp(buffer: bytearray, offset: int) -> bytearray:
    """Marks bytes that are bound for `offset`, so that `read_rate` can tell that they got there."""
    buffer[:STAMP_BYTES] = offset.to_bytes(STAMP_BYTES, "little")
    return buffer


def write_at(descriptor: int, buffer: bytes | bytearray, offset: int) -> None:
    if os.pwrite(descriptor, buffer, offset) != len(buffer):
        raise Failure("a write was cut short")


def read_rate(path: Path, size_mib: int) -> float:
    chunk = bytearray(MIB)

    def work() -> None:
        with path.open("rb", buffering=0) as file:
            for offset in range(0, size_mib * MIB, MIB):
                if file.readinto(chunk) != MIB or int.from_bytes(chunk[:STAMP_BYTES], "little") != offset:
                    raise Failure(f"MiB {offset // MIB} of {path.name} came back wrong")

    return size_mib / seconds_for(work)


def write(system: System, load: Load) -> float:
    chunk = bytearray(random.Random(1).randbytes(MIB))

    def work() -> None:
        with big_file(system).open("wb", buffering=0) as file:
            for offset in range(0, load.file_mib * MIB, MIB):
                write_at(file.fileno(), stamp(chunk, offset), offset)
            os.fsync(file)

    return load.file_mib / seconds_for(work)


def read(system: System, load: Load) -> float:
    return read_rate(big_file(system), load.file_mib)


def read_degraded(system: System, load: Load) -> float:
    assert isinstance(system, Twillfs)
    with system.two_disks_gone():
        return read(system, load)


def scrub(system: System, load: Load) -> float:
    assert isinstance(system, Repairable)
    return load.file_mib / seconds_for(system.scrub)


def lose_disk(system: System, _: Load) -> None:
    assert isinstance(system, Repairable)
    system.lose_disk()


def rebuild(system: System, load: Load) -> float:
    assert isinstance(system, Repairable)
    seconds = seconds_for(system.rebuild)
    if isinstance(system, Twillfs):
        system.expect_status(0)
    return load.file_mib / seconds


def overwrite_batches(system: System, load: Load, batch: int, seconds: float) -> int:
    """Writes batches of random blocks, each with an `fsync`, until the time is up. Returns how many blocks."""
    generator = random.Random(f"{batch} {seconds}")
    block = generator.randbytes(BLOCK_BYTES)
    deadline, count = time.monotonic() + seconds, 0
    with big_file(system).open("r+b", buffering=0) as file:
        while count == 0 or time.monotonic() < deadline:
            for _ in range(batch):
                write_at(file.fileno(), block, generator.randrange(0, load.file_mib * MIB, BLOCK_BYTES))
            os.fsync(file)
            count += batch
    return count


def overwrite(system: System, load: Load) -> float:
    return load.overwrite_count / seconds_for(lambda: overwrite_batches(system, load, load.overwrite_count, 0))


def overwrite_sustained(system: System, load: Load) -> float:
    started = time.perf_counter()
    count = overwrite_batches(system, load, load.overwrite_count, SUSTAINED_SECONDS)
    # Whatever was put off until later is paid for here.
    system.unmount()
    seconds = time.perf_counter() - started
    system.mount()
    return count / seconds


def overwrite_fsync(system: System, load: Load) -> float:
    started = time.perf_counter()
    return overwrite_batches(system, load, 1, SYNCED_SECONDS) / (time.perf_counter() - started)
