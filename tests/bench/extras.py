"""Measurements of twillfs alone: space, memory and scale."""

import os
import random
import signal
from pathlib import Path

from big_file import write
from host import MIB, Failure, allocated_bytes, drop_caches, run, seconds_for, wait_until
from load import Load
from report import print_table
from small_files import copy_tree
from systems import Twillfs, fresh
from tree import Tree

FILES_PER_DIRECTORY = 1000
LOOKUP_COUNT = 100_000


def space(scratch: Path, tree: Tree) -> None:
    with fresh(Twillfs, scratch, "tmpfs", 2048 * MIB) as pool:

        def bytes_at_rest() -> int:
            pool.unmount()
            used_bytes = allocated_bytes(pool.disks)
            pool.mount()
            return used_bytes

        empty_bytes = bytes_at_rest()
        copy_tree(pool, tree)
        added_bytes = bytes_at_rest() - empty_bytes
    ratio = added_bytes / tree.content_bytes
    sizes = [f"{size / MIB:.1f}" for size in (tree.content_bytes, empty_bytes, added_bytes)]
    print_table(
        f"Space for a tree of {tree.entry_count:,} entries, over all six disks",
        ["File contents, MiB", "Empty pool, MiB", "Added, MiB", "Ratio"],
        [[*sizes, f"{ratio:.2f}×"]],
    )


def memory(scratch: Path, written_gib: int) -> None:
    with fresh(Twillfs, scratch, "disk", 0) as pool:
        rate = write(pool, Load(written_gib * 1024, 0, None))
        peak_mib = pool.peak_memory_mib()
    print_table(
        f"Memory while {written_gib} GiB is written to the real disk",
        ["MiB/s", "Peak memory, MiB"],
        [[f"{rate:,.0f}", f"{peak_mib:.0f}"]],
    )


def file_path(root: str, number: int) -> str:
    return f"{root}/{number // FILES_PER_DIRECTORY:06}/file-{number:09}"


def create_files(root: str, numbers: range) -> None:
    for number in numbers:
        path = file_path(root, number)
        if number % FILES_PER_DIRECTORY == 0:
            os.makedirs(os.path.dirname(path))
        os.close(os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o644))


def create_rate(pool: Twillfs, root: str, numbers: range) -> float:
    return len(numbers) / (seconds_for(lambda: create_files(root, numbers)) + seconds_for(pool.sync))


def lookup_rate(root: str, file_count: int) -> float:
    numbers = random.Random(1).sample(range(file_count), min(LOOKUP_COUNT, file_count))
    paths = [file_path(root, number) for number in numbers]
    drop_caches()
    return len(paths) / seconds_for(lambda: sum(os.stat(path).st_size for path in paths))


def crawl_rate(root: str, file_count: int) -> float:
    def work() -> None:
        # Asking for the size makes find stat every file.
        found = len(run("find", root, "-type", "f", "-size", "0", "-printf", "."))
        if found != file_count:
            raise Failure(f"{found} of {file_count} files are there")

    drop_caches()
    return file_count / seconds_for(work)


def seconds_to_mount_after_kill(pool: Twillfs, unsynced_root: str) -> float:
    pid = pool.pid()
    # Fresh changes leave a journal to replay.
    create_files(unsynced_root, range(10 * FILES_PER_DIRECTORY))
    os.kill(pid, signal.SIGKILL)
    wait_until("the daemon to die", lambda: not Path(f"/proc/{pid}").exists())
    pool.unmount()
    drop_caches()
    seconds = seconds_for(pool.mount)
    run("rm", "-rf", unsynced_root)
    return seconds


def scale(scratch: Path, file_counts: list[int]) -> None:
    """Grows one pool of empty files to each count in turn."""
    lines: list[list[str]] = []
    with fresh(Twillfs, scratch, "disk", 0) as pool:
        root = f"{pool.mountpoint}/files"
        empty_bytes = allocated_bytes(pool.disks)
        for start, count in zip([0, *file_counts], file_counts):
            creates = create_rate(pool, root, range(start, count))
            lookups = lookup_rate(root, count)
            crawls = crawl_rate(root, count)
            # Empty files have no data, so all growth is metadata, every copy included.
            metadata_bytes = allocated_bytes(pool.disks) - empty_bytes
            peak_mib = pool.peak_memory_mib()
            mount_seconds = seconds_to_mount_after_kill(pool, f"{pool.mountpoint}/unsynced")
            os.stat(file_path(root, count - 1))
            lines.append(
                [
                    *(f"{figure:,.0f}" for figure in (count, creates, lookups, crawls, metadata_bytes / count)),
                    f"{peak_mib:.0f}",
                    f"{mount_seconds:.2f}",
                ]
            )
    print_table(
        "Scale: empty files on the real disk, with 1024 descriptors",
        [
            *("Files", "Creates/s", "Random lookups/s", "Crawled/s", "Metadata bytes a file, all copies"),
            *("Peak memory, MiB", "Mount after `kill -9`, s"),
        ],
        lines,
    )
