"""What a filesystem under test lies on. A disk is used as a directory or as a device, never both."""

import os
import shutil
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple, dataclass
from pathlib import Path

from host import DISK_COUNT, MIB, drop_caches, mount_tmpfs, run


@dataclass(frozen=True)
class Counts:
    """What a hard disk has done, in the order in which platter.c keeps it."""

    busy_ns: int
    seeks: int
    flushes: int
    read_bytes: int
    written_bytes: int

    def since(self, earlier: "Counts") -> "Counts":
        return Counts(*(now - then for now, then in zip(astuple(self), astuple(earlier))))


class Disk:
    """A directory on the machine's real disk."""

    packages: tuple[str, ...] = ()

    def __init__(self, home: Path, size_bytes: int) -> None:
        self.home = home
        self.size_bytes = size_bytes
        self.descriptor: int | None = None
        home.mkdir()

    def as_directory(self) -> Path:
        return self.home

    def as_device(self) -> str:
        return self.attach(make_image(self.home, self.size_bytes))

    def attach(self, image: Path) -> str:
        device = run("losetup", "--find", "--show", image).strip()
        # Detaching an open device defers it to the last close, so even a crash leaves none behind.
        self.descriptor = os.open(device, os.O_RDONLY)
        run("losetup", "--detach", device)
        return device

    def detach(self) -> None:
        if self.descriptor is not None:
            os.close(self.descriptor)

    def chill(self) -> None:
        """Empties its caches. Nothing may be mounted on top."""
        drop_caches()

    def counts(self) -> Counts | None:
        return None

    def release(self) -> None:
        self.detach()


class MemoryDisk(Disk):
    def __init__(self, home: Path, size_bytes: int) -> None:
        super().__init__(home, size_bytes)
        mount_tmpfs(home, size_bytes)

    def chill(self) -> None:
        """The cache is all there is."""

    def release(self) -> None:
        self.detach()
        run("umount", "--lazy", self.home)


class HardDisk(Disk):
    """A loop device with a hard disk's timing. As a directory, it has ext4."""

    packages = ("gcc", "libc6-dev", "libfuse3-dev", "e2fsprogs")
    # Only what is written takes memory.
    SIZE_BYTES = 16 * 1024 * MIB

    def __init__(self, home: Path, size_bytes: int) -> None:
        super().__init__(home, max(size_bytes, self.SIZE_BYTES))
        self.directory = home / "ext4"
        self.file = home / "platter"
        mount_tmpfs(home, self.size_bytes)
        self.file.touch()
        image = make_image(home, self.size_bytes)
        run(build_platter(home.parent), image, home / "counts", self.file)
        self.device = self.attach(self.file)
        self.scheduler = Path("/sys/block", Path(self.device).name, "queue/scheduler")
        self.earlier_scheduler = self.scheduler.read_text().partition("[")[2].partition("]")[0]
        self.scheduler.write_text("mq-deadline")

    def as_directory(self) -> Path:
        make_ext4(self.device)
        self.directory.mkdir()
        mount_ext4(self.device, self.directory)
        return self.directory

    def as_device(self) -> str:
        return self.device

    def chill(self) -> None:
        if self.directory.exists():
            run("umount", self.directory)
        run("blockdev", "--flushbufs", self.device)
        if self.directory.exists():
            mount_ext4(self.device, self.directory)

    def counts(self) -> Counts:
        return Counts(*struct.unpack("5q", (self.home / "counts").read_bytes()))

    def release(self) -> None:
        if self.directory.exists():
            run("umount", self.directory)
        self.scheduler.write_text(self.earlier_scheduler)
        self.detach()
        run("umount", "--lazy", self.file, self.home)


MEDIA: dict[str, type[Disk]] = {"hdd": HardDisk, "tmpfs": MemoryDisk, "disk": Disk}


def make_image(directory: Path, size_bytes: int) -> Path:
    image = directory / "image"
    with image.open("wb") as file:
        file.truncate(size_bytes)
    return image


def make_ext4(device: str) -> None:
    # Otherwise the kernel would be clearing inode tables during the benchmark.
    run("mkfs.ext4", "-q", "-E", "lazy_itable_init=0,lazy_journal_init=0", device)


def mount_ext4(device: str, directory: Path) -> None:
    # Otherwise the first seconds of every mount would be spent seeking to the bitmaps.
    run("mount", "-o", "no_prefetch_block_bitmaps", device, directory)


def build_platter(scratch: Path) -> Path:
    program = scratch / "platter"
    if not program.exists():
        source = Path(__file__).with_name("platter.c")
        run("gcc", "-O2", "-Wall", "-I/usr/include/fuse3", "-o", program, source, "-lfuse3")
    return program


@contextmanager
def scratch_disks(scratch: Path, medium: str, size_bytes: int) -> Iterator[list[Disk]]:
    """Six empty disks and a spare."""
    disks = [MEDIA[medium](scratch / f"disk{number}", size_bytes) for number in range(DISK_COUNT + 1)]
    yield disks
    for disk in disks:
        disk.release()
        shutil.rmtree(disk.home)
