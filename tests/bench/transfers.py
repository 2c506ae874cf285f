"""A copy on a second filesystem: `twillfs send` beside `btrfs send`, and `rsync` from ext4 to ext4."""

import os
import random
import re
from collections.abc import Callable
from pathlib import Path
from shlex import quote
from statistics import median

import big_file
from extras import FILES_PER_DIRECTORY, create_files, file_path
from host import MIB, Failure, run, seconds_for, touch_free_memory
from load import Load
from report import format_figure, print_table
from systems import Btrfs, Ext4, Snapshotting, System, Twillfs, fresh

TOOLS: dict[str, type[System]] = {"twillfs": Twillfs, "btrfs": Btrfs, "ext4": Ext4}
PACKAGES = [package for kind in TOOLS.values() for package in kind.packages]
REPEATS = 3
# ext4 makes an inode for each 16 KiB.
ROOM_FOR_A_FILE = 20 << 10


def shell(line: str) -> str:
    return run("bash", "-o", "pipefail", "-c", line)


class Copier:
    """Snapshots are numbered from 1, and each is sent as its difference from the one before."""

    def __init__(self, source: System, target: System) -> None:
        self.source, self.target = source, target
        self.here, self.there = quote(str(source.mountpoint)), quote(str(target.mountpoint))
        self.newest = 0

    def take_snapshot(self) -> None:
        self.newest += 1
        self.source.sync()
        if isinstance(self.source, Snapshotting):
            if self.newest == 1:
                self.source.prepare_snapshots()
            self.source.take_snapshot(str(self.newest))

    def sender(self) -> str | None:
        base = self.newest - 1
        if isinstance(self.source, Twillfs):
            return f'"$TWILLFS" send {self.here} {self.newest}' + (f" --since {base}" if base else "")
        if isinstance(self.source, Btrfs):
            folder = f"{self.here}/.snapshots"
            return "btrfs send -q " + (f"-p {folder}/{base} " if base else "") + f"{folder}/{self.newest}"
        return None

    def copy(self) -> str:
        """Returns, with what was printed, once the copy is durable."""
        if sender := self.sender():
            program = '"$TWILLFS"' if isinstance(self.source, Twillfs) else "btrfs"
            said = shell(f"{sender} | {program} receive {self.there}")
        else:
            said = shell(f"rsync -a --delete --inplace --no-whole-file --stats {self.here}/ {self.there}")
        self.target.sync()
        return said

    def moved_bytes(self, said: str) -> int:
        if sender := self.sender():
            return int(shell(f"{sender} | wc --bytes"))
        return sum(int(re.sub(r"\D", "", count)) for count in re.findall(r"Total bytes \w+: (\S+)", said))

    def copied(self) -> Path:
        return self.target.mountpoint / (str(self.newest) if isinstance(self.target, Btrfs) else "")


def measure(copier: Copier, size_mib: int, file_count: int) -> dict[str, float]:
    source, target, load = copier.source, copier.target, Load(size_mib, 0, None)
    figures: dict[str, float] = {}

    def cold_seconds(work: Callable[[], object]) -> float:
        source.refresh()
        touch_free_memory(3 * size_mib * MIB)
        return seconds_for(work)

    def rate(work: Callable[[], object]) -> float:
        return size_mib / median(cold_seconds(work) for _ in range(REPEATS))

    big_file.write(source, load)
    copier.take_snapshot()
    figures["Plain read of the big file, MiB/s"] = rate(lambda: big_file.read(source, load))
    if sender := copier.sender():
        figures["Full send of it to `/dev/null`, MiB/s"] = rate(lambda: shell(f"{sender} >/dev/null"))
        figures["The same through a pipe, MiB/s"] = rate(lambda: shell(f"{sender} | cat >/dev/null"))
    figures["Full copy of it, MiB/s"] = size_mib / cold_seconds(copier.copy)

    create_files(f"{source.mountpoint}/files", range(file_count))
    copier.take_snapshot()
    figures["Copy of the empty files, files/s"] = file_count / cold_seconds(copier.copy)

    with big_file.big_file(source).open("r+b", buffering=0) as file:
        big_file.write_at(file.fileno(), random.Random(2).randbytes(MIB), size_mib * MIB // 2)
    os.rename(os.path.dirname(file_path(f"{source.mountpoint}/files", 0)), source.mountpoint / "renamed")
    copier.take_snapshot()
    target.refresh()
    said: list[str] = []
    figures["Increment, s"] = cold_seconds(lambda: said.append(copier.copy()))
    figures["Increment, KiB"] = copier.moved_bytes(said[0]) / 1024

    run("cmp", big_file.big_file(source), copier.copied() / "big")
    if len(os.listdir(copier.copied() / "renamed")) != min(file_count, FILES_PER_DIRECTORY):
        raise Failure("the renamed directory did not arrive")
    return figures


def compare(scratch: Path, medium: str, systems: list[str], size_mib: int, file_count: int) -> None:
    disk_bytes = (size_mib + 2048) * MIB + file_count * ROOM_FOR_A_FILE
    homes = [scratch / "source", scratch / "target"]
    for home in homes:
        home.mkdir()
    results = {}
    for name, kind in TOOLS.items():
        if name in (systems or TOOLS):
            with fresh(kind, homes[0], medium, disk_bytes) as source, fresh(kind, homes[1], medium, disk_bytes) as target:
                results["rsync" if kind is Ext4 else name] = measure(Copier(source, target), size_mib, file_count)
    rows = dict.fromkeys(row for figures in results.values() for row in figures)
    print_table(
        f"Copies on {medium}: a file of {size_mib:,} MiB, then {file_count:,} empty files, "
        "then 1 MiB overwritten and a directory renamed",
        ["Work", *results],
        [[row, *(format_figure(each[row]) if row in each else "" for each in results.values())] for row in rows],
    )
