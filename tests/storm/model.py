"""What a tree should hold, and how one is compared with that."""

import os
import stat
from dataclasses import dataclass
from pathlib import Path


class Finding(Exception):
    """The pool showed something that it must not."""


@dataclass(frozen=True)
class Node:
    mode: int
    uid: int
    # None for a directory.
    data: bytes | None = None


# By path from the pool's root, which is left out.
Tree = dict[str, Node]


def under(tree: Tree, top: str, new_top: str) -> Tree:
    """The part of `tree` from `top` down, as if that were named `new_top`."""
    inside = (path for path in tree if path == top or path.startswith(top + "/"))
    return {new_top + path[len(top) :]: tree[path] for path in inside}


def read_all(descriptor: int) -> bytes:
    data = b""
    while part := os.pread(descriptor, 1 << 20, len(data)):
        data += part
    return data


def read_file(path: Path, flags: int = 0) -> bytes:
    descriptor = os.open(path, os.O_RDONLY | flags)
    try:
        return read_all(descriptor)
    finally:
        os.close(descriptor)


def first_difference(found: bytes, expected: bytes) -> str:
    pairs = enumerate(zip(found, expected))
    at = next((at for at, (one, other) in pairs if one != other), min(len(found), len(expected)))
    return (
        f"{len(found)} bytes with {found[at : at + 16]!r} at {at}, "
        f"for {len(expected)} with {expected[at : at + 16]!r}"
    )


def compare(root: Path, tree: Tree, when: str) -> dict[str, tuple[int, ...]]:
    """Raises unless `root` holds just `tree`. Returns what the model has no word on, such as times."""
    names: dict[str, list[str]] = {path: [] for path, node in tree.items() if node.data is None}
    names[""] = []
    for path in tree:
        parent, _, name = path.rpartition("/")
        names[parent].append(name)
    rest: dict[str, tuple[int, ...]] = {}
    # From the leaves up, since a listing would refresh the attributes of all that it names.
    for path in sorted([*tree, ""], reverse=True):
        if path in names and (listed := sorted(os.listdir(root / path))) != sorted(names[path]):
            kind = "short listing" if len(listed) < len(names[path]) else "wrong listing"
            odd = sorted(set(names[path]).symmetric_difference(listed))[:5]
            raise Finding(f"{kind}: {root / path} has {len(listed)} of {len(names[path])} names {when}: {odd}")
        facts = os.lstat(root / path)
        rest[path] = (facts.st_ino, facts.st_nlink, facts.st_size, facts.st_mtime_ns)
        if (node := tree.get(path)) is None:
            continue
        if node.data is not None and facts.st_size != len(node.data):
            raise Finding(f"old size: {root / path} has {facts.st_size} bytes for {len(node.data)} {when}")
        if (stat.S_IMODE(facts.st_mode), facts.st_uid) != (node.mode, node.uid):
            raise Finding(f"old mode: {root / path} has {facts.st_mode:o} and owner {facts.st_uid} {when}")
        if node.data is not None and (found := read_file(root / path)) != node.data:
            raise Finding(f"wrong bytes: {root / path} has {first_difference(found, node.data)} {when}")
    return rest
