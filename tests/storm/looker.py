"""Lists, stats and reads whatever it finds, as `du` or `updatedb` would, and so fills the cache."""

import os
import time
from pathlib import Path

from actor import Actor
from model import Finding, Tree, read_file

# In the files that no snapshot lets other users read.
SECRET = b"secret"
# A descriptor that is open for this long keeps its rights through a landing, as through a chmod.
GRACE_SECONDS = 0.25


class Looker(Actor):
    def __init__(self, seed: str, uid: int, niceness: int, known: list[str]) -> None:
        super().__init__(seed, uid, niceness)
        self.known = known
        self.held: list[int] = []

    def begin(self, task: str) -> None:
        """`task` is a way of looking, and where."""
        self.way, _, root = task.partition(" ")
        self.root = Path(root)

    def end(self) -> Tree:
        while self.held:
            os.close(self.held.pop())
        return {}

    def step(self) -> None:
        time.sleep(0.001)
        try:
            if self.way == "wander":
                self.wander(self.root)
            elif self.way == "restores":
                for scaffold in self.root.glob("twillfs-unfinished-restore-*"):
                    self.wander(scaffold)
            else:
                # No listing, which would cache all the files at once.
                path = self.root / self.random.choice(self.known)
                os.stat(path)
                if self.uid != 0:
                    self.read(path)
            self.tally["looks"] += 1
        except OSError:
            self.tally["failed looks"] += 1

    def wander(self, path: Path) -> None:
        while path.is_dir():
            if self.way == "restores" and len(self.held) < 200:
                self.held.append(os.open(path, os.O_RDONLY))
            if not (names := os.listdir(path)):
                return
            os.stat(path)
            path /= self.random.choice(names)
        if path.name != "filler":
            read_file(path)

    def read(self, path: Path) -> None:
        started = time.monotonic()
        data = read_file(path, self.random.choice([0, os.O_DIRECT]))
        if SECRET in data and time.monotonic() - started < GRACE_SECONDS:
            raise Finding(f"secret: user {self.uid} read {data!r} in {path}")
