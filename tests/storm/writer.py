"""Writes, maps, truncates and renames the files of one directory, and knows what they hold."""

import errno
import mmap
import os
import time
from dataclasses import dataclass
from pathlib import Path

from actor import Actor
from model import Finding, Node, Tree, first_difference, read_all, read_file

PAGE = mmap.PAGESIZE
NAMES = "abcde"
MOST_BYTES = 48 * PAGE
REFUSALS = (errno.ENOSPC, errno.EPERM, errno.EROFS)
# A page that a dead daemon cannot give is EFAULT or EIO.
DEATHS = (errno.ENOTCONN, errno.ECONNABORTED, errno.EFAULT, errno.EIO)


@dataclass
class File:
    data: bytes = b""
    mode: int = 0o644
    descriptor: int | None = None


class Writer(Actor):
    def __init__(self, seed: str, uid: int, niceness: int, root: Path, top: str) -> None:
        super().__init__(seed, uid, niceness)
        self.directory, self.top = root / top, top
        self.directory.mkdir()
        os.chown(self.directory, uid, uid)
        self.files: dict[str, File] = {}
        self.writes = 0
        # Since the last pause, after which all is durable.
        self.touched: set[str] = set()
        self.refused: list[bytes] = []
        self.task, self.is_cut_off = "", False

    def begin(self, task: str) -> None:
        if task == "recover":
            self.recover()
        self.task, self.is_cut_off, self.touched, self.refused = task, False, set(), []

    def end(self) -> Tree:
        for file in self.files.values():
            self.close(file)
        nodes = {f"{self.top}/{name}": Node(it.mode, self.uid, it.data) for name, it in self.files.items()}
        return {self.top: Node(0o755, self.uid), **nodes}

    def step(self) -> None:
        time.sleep(0.002)
        if self.is_cut_off or self.task == "recover":
            return
        name = self.random.choice(NAMES)
        acts = [self.write] * 6 + [self.store] * 2 + [self.truncate, self.chmod, self.rename, self.unlink]
        act = self.random.choice(acts) if name in self.files else self.create
        self.touched.add(name)
        try:
            try:
                act(name)
                self.tally["calls"] += 1
            except OSError as error:
                if error.errno not in REFUSALS:
                    raise
                self.tally[f"{act.__name__} {errno.errorcode[error.errno]}"] += 1
                self.check(name, "refused bytes")
            else:
                self.check(name, "wrong bytes")
        except OSError as error:
            if self.task != "kill" or error.errno not in DEATHS:
                raise
            self.is_cut_off = True

    def check(self, name: str, kind: str) -> None:
        """The cache first, and at once. A direct read then shows what the pool has."""
        if file := self.files.get(name):
            path = self.directory / name
            cached = read_file(path) if file.descriptor is None else read_all(file.descriptor)
            for how, found in ("cached", cached), ("direct", read_file(path, os.O_DIRECT)):
                if found != file.data:
                    raise Finding(f"{kind}: a {how} read of {path} has {first_difference(found, file.data)}")
        if sorted(os.listdir(self.directory)) != sorted(self.files):
            raise Finding(f"wrong listing: {self.directory} after a call on {name}")

    def recover(self) -> None:
        """A crash may undo what was not yet durable, but it brings up nothing that was refused."""
        found = {}
        for path in self.directory.iterdir():
            found[path.name] = File(read_file(path), path.stat().st_mode & 0o777)
            if any(stamp in found[path.name].data for stamp in self.refused):
                raise Finding(f"refused bytes: {path} has some after a crash")
        for name in set(NAMES) - self.touched:
            if found.get(name) != self.files.get(name):
                raise Finding(f"wrong bytes: a crash changed {self.directory / name}, which was durable")
        self.files = found

    def open(self, name: str) -> int:
        """A descriptor stays open, so that a flag can be set under it."""
        file = self.files[name]
        if file.descriptor is None:
            file.descriptor = os.open(self.directory / name, os.O_RDWR)
        return file.descriptor

    def close(self, file: File) -> None:
        if file.descriptor is not None:
            descriptor, file.descriptor = file.descriptor, None
            try:
                os.close(descriptor)
            except OSError as error:
                if self.task != "kill" or error.errno not in DEATHS:
                    raise

    def new_bytes(self, end: int) -> tuple[int, bytes]:
        """An offset, and bytes that say which write they are of. Half of all edges are a page's."""
        start = self.random.randrange(end)
        stop = self.random.randint(start + 1, min(end, start + self.random.choice([50, PAGE, 20 * PAGE])))
        start -= start % PAGE * self.random.randrange(2)
        stop = min(end, stop + -stop % PAGE * self.random.randrange(2))
        self.writes += 1
        return start, (self.stamp() * (stop // 8 + 1))[: stop - start]

    def stamp(self) -> bytes:
        return f"<{self.writes:08}>".encode()

    def put(self, name: str, offset: int, data: bytes) -> None:
        old = self.files[name].data
        if data:
            self.files[name].data = old[:offset].ljust(offset, b"\0") + data + old[offset + len(data) :]

    def create(self, name: str) -> None:
        self.files[name] = File(descriptor=os.open(self.directory / name, os.O_RDWR | os.O_CREAT, 0o644))

    def write(self, name: str) -> None:
        descriptor, (offset, data) = self.open(name), self.new_bytes(MOST_BYTES)
        try:
            written = os.pwrite(descriptor, data, offset)
        except OSError as error:
            self.refused += [self.stamp()] * (error.errno in REFUSALS)
            raise
        self.put(name, offset, data[:written])
        if written < len(data):
            self.check(name, "refused bytes")

    def store(self, name: str) -> None:
        descriptor, old = self.open(name), self.files[name].data
        if not old:
            return
        offset, data = self.new_bytes(len(old))
        with mmap.mmap(descriptor, len(old)) as pages, os.fdopen(os.memfd_create("data"), "r+b", 0) as source:
            source.write(data)
            # The kernel does the storing, which spares a SIGBUS when the daemon dies.
            with memoryview(pages) as whole, whole[offset : offset + len(data)] as part:
                if os.preadv(source.fileno(), [part], 0) < len(data):
                    raise OSError(errno.EFAULT, "a page is missing")
            self.put(name, offset, data)
            try:
                pages.flush()
                return
            except OSError as error:
                if error.errno not in REFUSALS:
                    raise
                self.tally[f"store {errno.errorcode[error.errno]}"] += 1
        # Each page may have been saved or not. A new descriptor shows which.
        self.close(self.files[name])
        found, new = read_file(self.directory / name), self.files[name].data
        pieces = (slice(at, at + PAGE) for at in range(0, len(old), PAGE))
        if len(found) != len(old) or any(found[page] not in (old[page], new[page]) for page in pieces):
            raise Finding(f"wrong bytes: {self.directory / name} after a refused store")
        self.files[name].data = found

    def truncate(self, name: str) -> None:
        size = self.random.randrange(MOST_BYTES)
        os.ftruncate(self.open(name), size)
        self.files[name].data = self.files[name].data[:size].ljust(size, b"\0")

    def chmod(self, name: str) -> None:
        mode = self.random.choice([0o600, 0o640, 0o644])
        os.chmod(self.directory / name, mode)
        self.files[name].mode = mode

    def rename(self, name: str) -> None:
        other = self.random.choice(NAMES.replace(name, ""))
        self.touched.add(other)
        os.rename(self.directory / name, self.directory / other)
        self.close(self.files.get(other, File()))
        self.files[other] = self.files.pop(name)

    def unlink(self, name: str) -> None:
        os.unlink(self.directory / name)
        self.close(self.files.pop(name))
