"""Work on many small files: a backup, its restoring and its deletion."""

import os
import random

from host import Failure, run, seconds_for
from load import Load
from systems import System
from tree import Tree

SYNCED_FILES = 200
SYNCED_FILE_BYTES = 10_000


def copy_tree(system: System, tree: Tree, *flags: str) -> str:
    output = run("rsync", "-a", *flags, f"{tree.path}/", system.mountpoint / "tree")
    system.sync()
    return output


def rsync(system: System, load: Load) -> float:
    return load.tree.entry_count / seconds_for(lambda: copy_tree(system, load.tree))


def rsync_again(system: System, load: Load) -> float:
    def work() -> None:
        if "regular files transferred: 0\n" not in copy_tree(system, load.tree, "--stats"):
            raise Failure("the second rsync copied files")

    return load.tree.entry_count / seconds_for(work)


def tar(system: System, load: Load) -> float:
    def work() -> None:
        # Given /dev/null itself, tar would read no file.
        script = 'tar -cf - -C "$0" tree | wc -c'
        if int(run("bash", "-o", "pipefail", "-c", script, system.mountpoint)) < load.tree.content_bytes:
            raise Failure("the archive is smaller than the tree")

    return load.tree.entry_count / seconds_for(work)


def delete(system: System, load: Load) -> float:
    def work() -> None:
        run("rm", "-r", system.mountpoint / "tree")
        system.sync()

    return load.tree.entry_count / seconds_for(work)


def synced_files(system: System, _: Load) -> float:
    contents = random.Random(1).randbytes(SYNCED_FILE_BYTES)
    folder = system.mountpoint / "synced"
    folder.mkdir()

    def work() -> None:
        for number in range(SYNCED_FILES):
            with (folder / str(number)).open("wb", buffering=0) as file:
                file.write(contents)
                os.fsync(file)

    return SYNCED_FILES / seconds_for(work)
