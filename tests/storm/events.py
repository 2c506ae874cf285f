"""What befalls the two pools while the writers and lookers work, and the checks after each event."""

import errno
import os
import random
import shutil
import subprocess
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from looker import SECRET, Looker
from model import Finding, Node, Tree, compare, under
from pools import Pool, eventually, run
from writer import Writer

SHELVES, FILES_ON_A_SHELF = 4, 100
KEPT_SNAPSHOTS = 2


class Storm:
    def __init__(self, program: str, directory: Path, seed: int, has_other_users: bool) -> None:
        self.random = random.Random(seed)
        self.source = Pool(program, directory / "source", "evenodd", 5, 24)
        self.replica = Pool(program, directory / "replica", "xor", 3, 64)
        self.tally: Counter[str] = Counter()
        self.snapshots: dict[str, Tree] = {}
        self.rounds = 0
        # All but the writers' files, and those.
        self.own: Tree = {}
        self.written: Tree = {}
        self.rewrite_shelves()
        known = [path for path, node in self.own.items() if node.data is not None]
        kinds = [(0, 0), (1001, 0), (1002, 10)]
        self.writers = [Writer(f"{seed}w{uid}", uid, nice, self.source.root, f"w{uid}") for uid, nice in kinds]
        kinds = [(0, 0), (1003, 0), (1004, 19), (0, 19), (0, 19), (0, 19)]
        kinds = [(uid * has_other_users, nice) for uid, nice in kinds]
        self.lookers = [Looker(f"{seed}l{at}", uid, nice, known) for at, (uid, nice) in enumerate(kinds)]
        for actor in *self.writers, *self.lookers:
            actor.spawn()
        self.calm()

    def rewrite_shelves(self) -> None:
        """Gives each file another size, and makes it or its directory private or public."""
        dots = b"." * self.random.randrange(50)
        self.put("shelves", Node(0o755, 0))
        for shelf in range(SHELVES):
            shelf_mode = self.random.choice([0o700, 0o755, 0o755])
            self.put(f"shelves/{shelf}", Node(shelf_mode, 0))
            for number in range(FILES_ON_A_SHELF):
                mode = self.random.choice([0o600, 0o644])
                word = b"public" if (shelf_mode, mode) == (0o755, 0o644) else SECRET
                self.put(f"shelves/{shelf}/{number}", Node(mode, 0, word + dots))

    def put(self, path: str, node: Node) -> None:
        if node.data is None:
            (self.source.root / path).mkdir(exist_ok=True)
        else:
            (self.source.root / path).write_bytes(node.data)
        (self.source.root / path).chmod(node.mode)
        self.own[path] = node

    @contextmanager
    def watched(self, way: str, directory: Path | None = None) -> Iterator[None]:
        for looker in self.lookers:
            looker.start(f"{way} {directory or self.source.root}")
        yield
        for looker in self.lookers:
            looker.pause()

    @contextmanager
    def busy(self, writing: str = "", way: str = "wander", directory: Path | None = None) -> Iterator[None]:
        for writer in self.writers:
            writer.start(writing)
        with self.watched(way, directory):
            yield
        self.written = {path: node for writer in self.writers for path, node in writer.pause().items()}

    def linger(self) -> None:
        time.sleep(self.random.uniform(0.05, 0.4))

    def check(self, pool: Pool, tree: Tree, event: str) -> None:
        """The cache, as it is, against the model; and then a fresh mount against both."""
        cached = compare(pool.root, tree, f"after {event}")
        pool.remount()
        fresh = compare(pool.root, tree, f"after {event} and a remount")
        for path in (path for path in cached if cached[path] != fresh[path]):
            raise Finding(f"old attributes: {path} has {cached[path]} for {fresh[path]} after {event}")

    def check_source(self, event: str) -> None:
        self.check(self.source, self.own | self.written, event)

    def take_snapshot(self) -> str:
        name, root = f"s{self.rounds}", self.source.root
        # The kernel is to remember that there is no such name.
        os.path.exists(root / ".snapshots" / name)
        with self.watched("wander", root / ".snapshots"):
            while len(self.snapshots) >= KEPT_SNAPSHOTS:
                oldest = next(iter(self.snapshots))
                self.source.must("snapshot", "delete", root, oldest)
                del self.snapshots[oldest]
            self.source.must("snapshot", "create", root, name)
        self.snapshots[name] = self.own | self.written
        if set(os.listdir(root / ".snapshots")) != set(self.snapshots):
            raise Finding(f"wrong listing: the snapshots are not {list(self.snapshots)}")
        compare(root / ".snapshots" / name, self.snapshots[name], "in a new snapshot")
        return name

    def calm(self) -> None:
        with self.busy():
            self.linger()
        self.check_source("calm")

    def fill(self) -> None:
        """With a snapshot, even an overwrite needs room."""
        self.take_snapshot()
        filler, noise = self.source.root / "filler", self.random.randbytes(1 << 20)
        with self.busy():
            with filler.open("wb", 0) as file:
                for size in 1 << 20, 1 << 15, 1 << 12:
                    try:
                        while True:
                            file.write(noise[:size])
                    except OSError as error:
                        if error.errno != errno.ENOSPC:
                            raise
                time.sleep(1)
                file.truncate(0)
            filler.unlink()
            self.linger()
        self.check_source("a full pool")

    def protect(self) -> None:
        directories = [self.source.root / writer.top for writer in self.writers]
        with self.busy():
            self.linger()
            # A file may go while its flag is being set.
            subprocess.run(["chattr", "-Rf", self.random.choice(["+i", "+a"]), *directories], capture_output=True)
            self.linger()
            subprocess.run(["chattr", "-Rf", "-ia", *directories], capture_output=True)
            self.linger()
        run("chattr", "-R", "-ia", *directories)
        self.check_source("flags")

    def unplug(self) -> None:
        gone = self.random.sample(self.source.disks, 2)
        with self.busy():
            run("umount", *gone)
            eventually("the pool is degraded", lambda: self.source.state() == "degraded")
            self.linger()
        self.check_source("two disks left")
        with self.busy():
            for disk in gone:
                self.source.plug(disk)
            eventually("the pool is healthy", lambda: self.source.state() == "healthy")
        self.check_source("two disks returned")

    def kill(self) -> None:
        with self.busy("kill"):
            self.linger()
            self.source.kill()
        self.source.revive()
        with self.busy("recover"):
            pass
        self.check_source("a crash")

    def restore(self) -> None:
        name, root = self.take_snapshot(), self.source.root
        with self.busy(way="restores"):
            self.source.must("snapshot", "restore", root, name, "/shelves", "--to", "/back")
        restored = under(self.snapshots[name], "shelves", "back")
        self.check(self.source, self.own | self.written | restored, "a restore")
        shutil.rmtree(root / "back")

    def roll_back(self) -> None:
        """There and back again, so that the writers find their files as they left them."""
        name, root, old = self.take_snapshot(), self.source.root, self.own | self.written
        self.rewrite_shelves()
        with self.busy():
            self.linger()
        for expected in old, self.own | self.written:
            self.source.remount()
            with self.watched("stat"), crowded():
                self.source.must("snapshot", "rollback", root, name)
            self.check(self.source, expected, "a rollback")
            keepers = set(os.listdir(root / ".snapshots")) - set(self.snapshots)
            name = min(keepers)
        self.source.must("snapshot", "delete", root, *keepers)

    def replicate(self) -> None:
        self.rewrite_shelves()
        name, replica = self.take_snapshot(), self.replica
        words: list[str | Path] = ["replicate", "--rollback", self.source.root, replica.root]
        # So that lookups are still under way when the snapshot lands.
        replica.remount()
        if self.random.random() < 0.25:
            with self.busy(directory=replica.root):
                sender = self.source.start(*words)
                self.linger()
                replica.kill()
                sender.communicate()
            replica.revive()
            self.tally["killed replicas"] += 1
        with self.busy(way="stat", directory=replica.root), crowded():
            self.source.must(*words)
        self.check(replica, self.snapshots[name], "a landing")
        for old in set(os.listdir(replica.root / ".snapshots")) - {name}:
            replica.must("snapshot", "delete", replica.root, old)
        self.check_source("a send")


@contextmanager
def crowded() -> Iterator[None]:
    """Keeps every processor busy, so that a niced process is slow to take in its answers."""
    loops = [subprocess.Popen(["sh", "-c", "while :; do :; done"]) for _ in os.sched_getaffinity(0)]
    try:
        yield
    finally:
        for loop in loops:
            loop.kill()
            loop.wait()


EVENTS = ["fill", "protect", "unplug", "kill", "restore", "roll_back", "replicate"]
