"""What compression saves and costs, beside btrfs at the same level."""

import os
import random
import sys
from pathlib import Path

import big_file
from host import MIB, Failure, run, seconds_for, touch_free_memory
from report import format_figure, print_table, summarise
from systems import Btrfs, System, Twillfs, fresh

LEVEL = 3
HEADERS = Path("/usr/include")
# Far longer than any window that either system compresses in.
SAMPLE_MIB = 16


class ZstdTwillfs(Twillfs):
    def start(self) -> None:
        super().start()
        self.command("set", self.mountpoint, f"compress=zstd:{LEVEL}")


class ZstdBtrfs(Btrfs):
    options = (f"compress=zstd:{LEVEL}",)


KINDS: dict[str, type[System]] = {
    "twillfs, zstd": ZstdTwillfs,
    "twillfs": Twillfs,
    "btrfs, zstd": ZstdBtrfs,
    "btrfs": Btrfs,
}


def header_files() -> list[Path]:
    return sorted(path for path in HEADERS.rglob("*") if path.is_file() and not path.is_symlink())


def used_bytes(system: System) -> int:
    """Data and metadata, with neither parity nor copies."""
    system.refresh()
    if isinstance(system, Twillfs):
        status = system.status()
        return int(status["space"]["used_bytes"] + status["metadata"]["bytes"])
    lines = run("btrfs", "filesystem", "df", "--raw", system.mountpoint).splitlines()
    return sum(int(line.split("used=")[1]) for line in lines if line.startswith(("Data", "Metadata")))


def tree_mib(system: System) -> float:
    before = used_bytes(system)
    run("cp", "-a", HEADERS, system.mountpoint / "tree")
    return (used_bytes(system) - before) / MIB


def write_rate(system: System, sample: bytes, size_mib: int) -> float:
    parts = [bytearray(sample[start : start + MIB]) for start in range(0, len(sample), MIB)]

    def work() -> None:
        with big_file.big_file(system).open("wb", buffering=0) as file:
            for number in range(size_mib):
                part = big_file.stamp(parts[number % len(parts)], number * MIB)
                big_file.write_at(file.fileno(), part, number * MIB)
            os.fsync(file)

    return size_mib / seconds_for(work)


def measure(scratch: Path, medium: str, rounds: int, size_mib: int) -> None:
    text = b"".join(path.read_bytes() for path in header_files())
    if len(text) < SAMPLE_MIB * MIB:
        raise Failure(f"{HEADERS} holds under {SAMPLE_MIB} MiB: install some libraries' headers")
    # From all over the tree, since its parts differ in how they compress.
    starts = (number * (len(text) // SAMPLE_MIB) for number in range(SAMPLE_MIB))
    samples = {
        "noise": random.Random(1).randbytes(SAMPLE_MIB * MIB),
        "headers": b"".join(text[start : start + MIB] for start in starts),
    }
    rows: dict[str, dict[str, list[float]]] = {}

    def add(title: str, name: str, figure: float) -> None:
        print(f"{name}, {title}: {format_figure(figure)}", file=sys.stderr, flush=True)
        rows.setdefault(title, {}).setdefault(name, []).append(figure)

    for name, kind in KINDS.items():
        with fresh(kind, scratch, "tmpfs", 2048 * MIB) as system:
            add(f"Space for {HEADERS}, which holds {len(text) / MIB:.1f} MiB (MiB)", name, tree_mib(system))
    for name, kind in [*KINDS.items()] * rounds:
        with fresh(kind, scratch, medium, (size_mib + 2048) * MIB) as system:
            for what, sample in samples.items():
                system.refresh()
                touch_free_memory(3 * size_mib * MIB)
                add(f"Write {what} (MiB/s)", name, write_rate(system, sample, size_mib))
                system.refresh()
                add(f"Read {what} (MiB/s)", name, big_file.read_rate(big_file.big_file(system), size_mib))
                big_file.big_file(system).unlink()
    lines = [[title, *(summarise(figures.get(name)) for name in KINDS)] for title, figures in rows.items()]
    print_table(f"Level {LEVEL} on {medium}: a file of {size_mib:,} MiB; rounds: {rounds}.", ["Work", *KINDS], lines)
