"""twillfs and its peers, with default options, behind one interface."""

import json
import os
import subprocess
from abc import ABC, abstractmethod
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from host import DISK_COUNT, MIB, Failure, mount_tmpfs, run, wait_until
from media import Counts, Disk, make_ext4, make_image, mount_ext4, scratch_disks


class System(ABC):
    packages: tuple[str, ...] = ()

    def __init__(self, mountpoint: Path, media: list[Disk]) -> None:
        self.mountpoint = mountpoint
        # Six disks and a spare.
        self.media = media

    @abstractmethod
    def start(self) -> None:
        """Creates the filesystem and mounts it."""

    @abstractmethod
    def mount(self) -> None:
        """Mounts it again."""

    def unmount(self) -> None:
        run("umount", self.mountpoint)

    def stop(self) -> None:
        """Ends it for good."""
        self.unmount()

    def sync(self) -> None:
        """Returns once everything written is durable."""
        run("sync", "--file-system", self.mountpoint)

    def refresh(self) -> None:
        """Mounts every layer afresh, so that no cache holds anything."""
        self.unmount()
        with ThreadPoolExecutor(len(self.media)) as threads:
            for chilled in [threads.submit(disk.chill) for disk in self.media]:
                chilled.result()
        self.mount()

    def directories(self, count: int) -> list[Path]:
        return [disk.as_directory() for disk in self.media[:count]]

    def counts(self) -> list[Counts]:
        return [counts for disk in self.media if (counts := disk.counts())]


class Repairable(System):
    @abstractmethod
    def scrub(self) -> None:
        """Verifies everything, and fails unless it was clean."""

    @abstractmethod
    def lose_disk(self) -> None:
        """Mounts again without the first disk."""

    @abstractmethod
    def rebuild(self) -> None:
        """Rebuilds the lost disk onto the spare."""


class Snapshotting(System):
    """Each snapshot is at `.snapshots/NAME`."""

    def prepare_snapshots(self) -> None:
        """Comes before the first."""

    @abstractmethod
    def take_snapshot(self, name: str) -> None:
        """Returns once it is durable."""

    @abstractmethod
    def delete_snapshot(self, name: str) -> None:
        """Returns once its space is free."""

    @abstractmethod
    def compare_snapshots(self, older: str, newer: str) -> str:
        """Text that names what differs."""


class Twillfs(Repairable, Snapshotting):
    packages = ("fuse3",)
    launcher: tuple[str, ...] = ()
    create_flags: tuple[str, ...] = ()

    def command(self, *arguments: str | Path) -> str:
        return run(os.environ["TWILLFS"], *arguments)

    def start(self) -> None:
        *self.disks, self.spare = self.directories(DISK_COUNT + 1)
        self.command("create", *self.create_flags, *self.disks)
        self.mount()

    def mount(self, *flags: str) -> None:
        # The usual limit on descriptors, which must be enough at any scale.
        limited = ("prlimit", "--nofile=1024:1024", os.environ["TWILLFS"])
        run(*self.launcher, *limited, "mount", *flags, *self.disks, self.mountpoint)

    def unmount(self) -> None:
        self.command("unmount", self.mountpoint)

    def sync(self) -> None:
        self.command("sync", self.mountpoint)

    def scrub(self) -> None:
        self.command("scrub", self.mountpoint)

    def lose_disk(self) -> None:
        self.unmount()
        run("find", self.disks[0], "-mindepth", "1", "-delete")
        self.mount()

    def rebuild(self) -> None:
        self.command("replace", self.mountpoint, self.disks[0], self.spare)
        self.disks[0] = self.spare

    def take_snapshot(self, name: str) -> None:
        self.command("snapshot", "create", self.mountpoint, name)

    def delete_snapshot(self, name: str) -> None:
        self.command("snapshot", "delete", self.mountpoint, name)

    def compare_snapshots(self, older: str, newer: str) -> str:
        return self.command("snapshot", "diff", self.mountpoint, older, newer)

    def expect_status(self, exit_code: int) -> str:
        return run(os.environ["TWILLFS"], "status", "--json", self.mountpoint, allowed=(exit_code,))

    @contextmanager
    def two_disks_gone(self) -> Iterator[None]:
        """Read-only meanwhile, so that the two come back with nothing to catch up on."""
        self.unmount()
        for disk in self.disks[:2]:
            mount_tmpfs(disk, MIB)
        self.mount("-o", "ro")
        self.expect_status(1)
        yield
        self.unmount()
        run("umount", *self.disks[:2])
        self.mount()

    def status(self) -> Any:
        return json.loads(self.expect_status(0))

    def pid(self) -> int:
        return int(self.status()["pid"])

    def peak_memory_mib(self) -> float:
        words = Path(f"/proc/{self.pid()}/status").read_text().split()
        return int(words[words.index("VmHWM:") + 1]) / 1024


class OldKernelTwillfs(Twillfs):
    """The daemon is told that the kernel is old, and takes the paths that it has for those before 6.18."""

    launcher = ("setarch", os.uname().machine, "--uname-2.6")


def write_key(beside: Path) -> Path:
    key = beside.with_name("key")
    key.write_text("open sesame\n")
    return key


class EncryptedTwillfs(Twillfs):
    def start(self) -> None:
        self.key = write_key(self.mountpoint)
        self.create_flags = ("--encrypt", f"--key-file={self.key}")
        super().start()

    def mount(self, *flags: str) -> None:
        super().mount("-o", f"key-file={self.key}", *flags)


class Gocryptfs(System):
    """On top of a plain pool."""

    packages = ("gocryptfs", "fuse3")

    def start(self) -> None:
        self.pool = Twillfs(self.mountpoint.with_name("under"), self.media)
        self.pool.mountpoint.mkdir(exist_ok=True)
        self.pool.start()
        self.flags = ("-quiet", "-nosyslog", f"-passfile={write_key(self.mountpoint)}")
        run("gocryptfs", "-init", *self.flags, self.pool.mountpoint)
        self.mount_on_pool()

    def mount_on_pool(self) -> None:
        command = ["gocryptfs", "-fg", *self.flags, str(self.pool.mountpoint), str(self.mountpoint)]
        self.daemon = subprocess.Popen(command)
        wait_until("gocryptfs to mount", self.mountpoint.is_mount)

    def mount(self) -> None:
        self.pool.mount()
        self.mount_on_pool()

    def unmount(self) -> None:
        super().unmount()
        self.daemon.wait()
        self.pool.unmount()

    def sync(self) -> None:
        self.pool.sync()


class Btrfs(Repairable, Snapshotting):
    packages = ("btrfs-progs",)
    options: tuple[str, ...] = ()

    def start(self) -> None:
        *self.devices, self.spare = (disk.as_device() for disk in self.media)
        run("mkfs.btrfs", "--quiet", "-d", "raid6", "-m", "raid1c3", *self.devices)
        self.mount()

    def mount(self) -> None:
        options = [*self.options, *(f"device={device}" for device in self.devices)]
        if len(self.devices) < DISK_COUNT:
            options.append("degraded")
        run("mount", "-t", "btrfs", "-o", ",".join(options), self.devices[0], self.mountpoint)

    def scrub(self) -> None:
        run("btrfs", "scrub", "start", "-B", self.mountpoint)

    def lose_disk(self) -> None:
        self.unmount()
        lost = self.devices.pop(0)
        run("btrfs", "device", "scan", "--forget", lost)
        run("wipefs", "--all", lost)
        self.mount()

    def rebuild(self) -> None:
        run("btrfs", "replace", "start", "-B", "1", self.spare, self.mountpoint)
        self.devices.append(self.spare)

    def prepare_snapshots(self) -> None:
        # In a subvolume of their own, the snapshots are no part of one another.
        self.snapshots = self.mountpoint / ".snapshots"
        run("btrfs", "subvolume", "create", self.snapshots)

    def take_snapshot(self, name: str) -> None:
        run("btrfs", "subvolume", "snapshot", "-r", self.mountpoint, self.snapshots / name)

    def delete_snapshot(self, name: str) -> None:
        def is_freed() -> bool:
            # This wakes the cleaner. `btrfs subvolume sync` would sleep for whole seconds.
            run("btrfs", "filesystem", "sync", self.mountpoint)
            return not run("btrfs", "subvolume", "list", "-d", self.mountpoint)

        run("btrfs", "subvolume", "delete", self.snapshots / name)
        wait_until("btrfs to free a snapshot", is_freed)

    def compare_snapshots(self, older: str, newer: str) -> str:
        return run("btrfs", "send", "--quiet", "--no-data", "-p", self.snapshots / older, self.snapshots / newer)


class Ext4(System):
    """On one disk."""

    packages = ("e2fsprogs",)

    def start(self) -> None:
        self.device = self.media[0].as_device()
        make_ext4(self.device)
        self.mount()

    def mount(self) -> None:
        mount_ext4(self.device, self.mountpoint)


class ZfsFuse(System):
    packages = ("zfs-fuse",)

    def start(self) -> None:
        # With its own socket, lock and pool list, this daemon knows nothing of the machine's.
        self.private = [Path(name).resolve() for name in ("/run/zfs", "/var/lock/zfs", "/var/lib/zfs")]
        for directory in self.private:
            mount_tmpfs(directory, MIB)
        self.daemon = subprocess.Popen(
            ["zfs-fuse", "--no-daemon", "--no-kstat-mount"],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        wait_until("zfs-fuse to start", Path("/run/zfs/zfs_socket").exists)
        self.disks = self.directories(DISK_COUNT)
        images = [make_image(disk, self.media[0].size_bytes * 9 // 10) for disk in self.disks]
        run("zpool", "create", "-m", self.mountpoint, "bench", "raidz2", *images)

    def mount(self) -> None:
        run("zpool", "import", *(f"-d{disk}" for disk in self.disks), "bench")

    def unmount(self) -> None:
        run("zpool", "export", "bench")

    def stop(self) -> None:
        # Nothing on it is wanted, and its own shutdown takes seconds.
        self.daemon.kill()
        self.daemon.wait()
        run("umount", "--lazy", self.mountpoint, *self.private)

    def sync(self) -> None:
        # syncfs never reaches a plain FUSE daemon, but setting a property commits the open transaction.
        run("zfs", "set", "bench:barrier=1", "bench")


class Mergerfs(System):
    packages = ("mergerfs",)

    def start(self) -> None:
        self.disks = self.directories(DISK_COUNT)
        self.mount()

    def mount(self) -> None:
        # By default it shuns any disk with under 4 GiB free.
        run("mergerfs", "-o", "minfreespace=1M", ":".join(map(str, self.disks)), self.mountpoint)

    def sync(self) -> None:
        run("sync", "--file-system", *self.disks)


SYSTEMS: dict[str, type[System]] = {
    "twillfs": Twillfs,
    "twillfs-old": OldKernelTwillfs,
    "twillfs-encrypted": EncryptedTwillfs,
    "gocryptfs": Gocryptfs,
    "btrfs": Btrfs,
    "ext4": Ext4,
    "zfs-fuse": ZfsFuse,
    "mergerfs": Mergerfs,
}


Kind = TypeVar("Kind", bound=System)


@contextmanager
def fresh(kind: type[Kind], scratch: Path, medium: str, disk_bytes: int) -> Iterator[Kind]:
    """A new, empty, mounted filesystem. After a failure, the sandbox does the cleaning."""
    mountpoint = scratch / "mnt"
    mountpoint.mkdir(exist_ok=True)
    with scratch_disks(scratch, medium, disk_bytes) as disks:
        system = kind(mountpoint, disks)
        system.start()
        if not mountpoint.is_mount():
            raise Failure(f"{kind.__name__} did not mount")
        yield system
        system.stop()
