"""A process that does one step after another, from when it is started until it is paused."""

import multiprocessing
import os
import random
import traceback
from collections import Counter
from multiprocessing.connection import Connection

from model import Finding, Tree
from pools import PATIENCE_SECONDS


class Actor:
    def __init__(self, seed: str, uid: int, niceness: int) -> None:
        self.random, self.uid, self.niceness = random.Random(seed), uid, niceness
        self.tally: Counter[str] = Counter()

    def begin(self, task: str) -> None:
        """Takes up a task. This and the two below run in the process."""

    def step(self) -> None:
        raise NotImplementedError

    def end(self) -> Tree:
        """Lets go of the pool, and says what its own files hold."""
        return {}

    def spawn(self) -> None:
        self.line, far_end = multiprocessing.Pipe()
        multiprocessing.get_context("fork").Process(target=self.serve, args=[far_end], daemon=True).start()

    def start(self, task: str = "") -> None:
        self.line.send(task)

    def pause(self) -> Tree:
        self.line.send(None)
        if not self.line.poll(PATIENCE_SECONDS):
            raise Finding(f"hang: a {type(self).__name__} does not return from its call")
        answer = self.line.recv()
        if isinstance(answer, str):
            raise Finding(answer)
        tree: Tree
        tree, self.tally = answer
        return tree

    def serve(self, line: Connection) -> None:
        os.nice(self.niceness)
        os.umask(0)
        os.setgroups([])
        os.setgid(self.uid)
        os.setuid(self.uid)
        try:
            while True:
                self.begin(line.recv())
                while not line.poll():
                    self.step()
                line.recv()
                line.send((self.end(), self.tally))
        except Finding as finding:
            line.send(str(finding))
        except Exception:
            line.send(traceback.format_exc())
        while True:
            line.recv()
