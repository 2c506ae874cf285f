"""What the benchmark asks of the machine: commands, caches and scratch disks."""

import mmap
import os
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

MIB = 1 << 20
DISK_COUNT = 6


class Failure(Exception):
    """A step went wrong, so its figure would mean nothing."""


def run(*command: str | Path, allowed: tuple[int, ...] = (0,)) -> str:
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if done.returncode not in allowed:
        words = " ".join(map(str, command))
        raise Failure(f"`{words}` exited {done.returncode}: {done.stderr or done.stdout}")
    return done.stdout


def wait_until(what: str, condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 30
    while not condition():
        if time.monotonic() > deadline:
            raise Failure(f"waited 30 s for {what}")
        time.sleep(0.02)


def seconds_for(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def drop_caches() -> None:
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")


def touch_free_memory(size_bytes: int) -> None:
    """A virtual machine may have handed it to its host, and whoever used it first would pay for that."""
    with mmap.mmap(-1, size_bytes, flags=mmap.MAP_PRIVATE) as memory:
        with suppress(OSError):
            memory.madvise(mmap.MADV_HUGEPAGE)
        memory[:: mmap.PAGESIZE] = bytes(size_bytes // mmap.PAGESIZE)


def mount_tmpfs(directory: Path, size_bytes: int) -> None:
    directory.mkdir(parents=True, exist_ok=True)
    run("mount", "-t", "tmpfs", "-o", f"size={size_bytes}", "bench", directory)


def allocated_bytes(paths: list[Path]) -> int:
    return int(run("du", "--summarize", "--total", "--block-size=1", *paths).split()[-2])


def describe_machine(scratch: Path) -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    models = [line.split(": ")[1] for line in lines if line.startswith("model name")]
    memory_gib = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / (1 << 30)
    filesystem = run("findmnt", "--noheadings", "--output=FSTYPE", "--target", scratch).split()[-1]
    return (
        f"{models[0] if models else os.uname().machine}, {os.cpu_count()} cores, "
        f"{memory_gib:.0f} GiB, Linux {os.uname().release}, real disk on {filesystem}, "
        f"load {os.getloadavg()[0]:.1f} at the start"
    )
