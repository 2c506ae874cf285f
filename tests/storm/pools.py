"""A small pool on tmpfs disks that can leave."""

import json
import os
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

from model import Finding

# Only ends a hang, on a guest under emulation too.
PATIENCE_SECONDS = 120


def run(*words: str | Path) -> None:
    subprocess.run(words, check=True, timeout=PATIENCE_SECONDS)


def eventually(what: str, condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise Finding(f"hang: waited in vain until {what}")
        time.sleep(0.01)


class Pool:
    def __init__(self, program: str, directory: Path, code: str, disk_count: int, disk_mib: int) -> None:
        self.program, self.root, self.log = program, directory / "mnt", directory / "log"
        self.disks = [directory / f"disk{number}" for number in range(disk_count)]
        self.root.mkdir(parents=True)
        for disk in self.disks:
            disk.mkdir()
            disk.with_suffix(".medium").mkdir()
            run("mount", "-t", "tmpfs", "-o", f"size={disk_mib}m", "disk", disk.with_suffix(".medium"))
            self.plug(disk)
        self.must("create", "--code", code, *self.disks)
        self.mount()

    def start(self, *words: str | Path) -> subprocess.Popen[str]:
        pipe = subprocess.PIPE
        return subprocess.Popen([self.program, *words], stdout=pipe, stderr=subprocess.STDOUT, text=True)

    def attempt(self, *words: str | Path) -> tuple[bool, str]:
        command = self.start(*words)
        said = command.communicate(timeout=PATIENCE_SECONDS)[0]
        return command.returncode == 0, said

    def must(self, *words: str | Path) -> None:
        has_succeeded, said = self.attempt(*words)
        if not has_succeeded:
            raise Finding(f"refusal: {words[:2]}: {said}")

    def plug(self, disk: Path) -> None:
        run("mount", "--bind", disk.with_suffix(".medium"), disk)

    def state(self) -> str:
        said = self.attempt("status", "--json", self.root)[1]
        return str(json.loads(said)["state"]) if said.startswith("{") else "unmounted"

    def mount(self) -> None:
        words: list[str | Path] = [self.program, "mount", "-f", "-o", "allow_other", *self.disks, self.root]
        with self.log.open("a") as log:
            self.daemon = subprocess.Popen(words, stdout=log, stderr=log)
        eventually("the pool is mounted", lambda: self.daemon.poll() is not None or os.path.ismount(self.root))
        if self.daemon.poll() is not None:
            raise Finding(f"refusal: no mount: {self.log.read_text()[-500:]}")

    def remount(self) -> None:
        self.must("unmount", self.root)
        self.daemon.wait(PATIENCE_SECONDS)
        self.mount()

    def kill(self) -> None:
        self.daemon.kill()
        eventually("the killed daemon has ended", lambda: self.daemon.poll() is not None)

    def revive(self) -> None:
        run("umount", "--internal-only", "--lazy", self.root)
        self.mount()
