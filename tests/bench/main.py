"""Measures twillfs beside its peers, each on six disks; ext4 on one.

`hdd` is loop devices with a hard disk's timing, and `disk` is directories in TMPDIR (default: /var/tmp).
Every round makes each filesystem anew, and every row starts from fresh mounts. The table gives medians,
with half the range after the ±. TWILLFS names the binary (default: build the release one).
"""

import argparse
import sys
import time
from pathlib import Path

import compressing
import extras
import snapshots
import transfers
from host import MIB, Failure, describe_machine, touch_free_memory
from load import Load, Row
from media import MEDIA
from report import Samples, describe_work, format_figure, print_comparison
from rows import ROWS
from systems import SYSTEMS, System, fresh
from tree import stage_tree

ROW_NAMES = [row.name for row in ROWS]
EXTRAS = ["space", "memory", "scale", "snapshots", "transfers", "compression"]
# About the memory that a row takes, unless it streams.
SMALL_WORK_MIB = 768


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="tests/bench/run", description=__doc__)
    add = parser.add_argument
    add("work", nargs="*", help=f"rows (default: all of {' '.join(ROW_NAMES)}) or extras ({' '.join(EXTRAS)})")
    add("--systems", help=f"some of {','.join(SYSTEMS)} (default: twillfs and each row's own peers)")
    add("--on", choices=list(MEDIA), default="hdd", help="what the disks are (default: %(default)s)")
    add("--rounds", type=positive, default=1, help="counted rounds (default: %(default)s)")
    add("--warm-up", action="store_true", help="begin with a round that is not counted")
    add("--size-mib", type=positive, default=1024, help="of the big file (default: %(default)s)")
    add("--overwrites", type=positive, default=5000, help="before each fsync (default: %(default)s)")
    add("--entries", type=positive, default=17_000, help="in the tree (default: %(default)s)")
    add("--memory-gib", type=positive, default=20, help="written by `memory` (default: %(default)s)")
    add("--files", type=positive, action="append", help="for `scale`, which takes several, `snapshots` and `transfers` (default: 1000000)")
    add("--snapshots", type=positive, default=5000, help="taken by `snapshots` (default: %(default)s)")
    add("--scratch", type=Path, help=argparse.SUPPRESS)
    add("--print-packages", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_intermixed_args()
    arguments.work = arguments.work or ROW_NAMES
    arguments.files = sorted(set(arguments.files or [1_000_000]))
    arguments.systems = arguments.systems.split(",") if arguments.systems else []
    for chosen, known in ((arguments.work, ROW_NAMES + EXTRAS), (arguments.systems, list(SYSTEMS))):
        for name in chosen:
            if name not in known:
                parser.error(f"'{name}' is not one of: {' '.join(known)}")
    return arguments


def plan(arguments: argparse.Namespace) -> dict[str, list[Row]]:
    """The rows to report, for each system that has any."""
    rows = [row for row in ROWS if row.name in arguments.work and arguments.on in (row.media or MEDIA)]
    plans = {
        name: [
            row for row in rows if issubclass(kind, row.runs_on) and name in (arguments.systems or ("twillfs", *row.peers))
        ]
        for name, kind in SYSTEMS.items()
    }
    return {name: rows for name, rows in plans.items() if rows}


def measure(row: Row, system: System, load: Load, label: str) -> float:
    system.refresh()
    touch_free_memory((3 * load.file_mib if row.unit == "MiB/s" else SMALL_WORK_MIB) * MIB)
    before, started = system.counts(), time.monotonic()
    figure = row.measure(system, load)
    work = describe_work([now.since(then) for now, then in zip(system.counts(), before)])
    took = f"{time.monotonic() - started:.1f} s"
    print(f"{label}, {row.name}: {format_figure(figure)} {row.unit} in {took}{work}", file=sys.stderr, flush=True)
    return figure


def collect(arguments: argparse.Namespace, plans: dict[str, list[Row]], load: Load, samples: Samples) -> None:
    # ext4 and mergerfs keep everything on one disk.
    disk_bytes = (load.file_mib + 2048) * MIB
    for number in range(0 if arguments.warm_up else 1, arguments.rounds + 1):
        # The systems take turns, so that a slow minute of the machine hits them all.
        for name, timed in plans.items():
            label = f"{f'round {number}' if number else 'warm-up'}, {name}"
            needed = {row.needs for row in timed}
            with fresh(SYSTEMS[name], arguments.scratch, arguments.on, disk_bytes) as system:
                for row in (row for row in ROWS if row in timed or row.name in needed):
                    if row.prepare:
                        row.prepare(system, load)
                    figures = [measure(row, system, load, label) for _ in range(row.repeats)]
                    if number:
                        samples.setdefault((row.name, name), []).extend(figures)


def compare(arguments: argparse.Namespace, plans: dict[str, list[Row]], load: Load) -> None:
    shown = [row for row in ROWS if any(row in timed for timed in plans.values())]
    title = f"On {arguments.on}: a file of {load.file_mib:,} MiB, {load.overwrite_count:,} overwrites"
    if load.staged_tree:
        title += f", a tree of {load.tree.entry_count:,} entries and {load.tree.content_bytes / MIB:.0f} MiB"
    samples: Samples = {}
    try:
        collect(arguments, plans, load, samples)
    finally:
        # What was measured before a failure still stands.
        print_comparison(f"{title}; rounds: {arguments.rounds}.", shown, list(plans), samples)


def main() -> None:
    arguments = parse_arguments()
    plans = plan(arguments)
    rows = [row for timed in plans.values() for row in timed]
    if arguments.print_packages:
        print("rsync", "fuse3", *MEDIA[arguments.on].packages, end=" ")
        names = [*plans, *(snapshots.KINDS if {"snapshots", "compression"} & {*arguments.work} else ())]
        print(*(package for name in names for package in SYSTEMS[name].packages), end=" ")
        print(*(transfers.PACKAGES if "transfers" in arguments.work else ()), end=" ")
        print(*(package for row in rows for package in row.packages))
        return
    print(describe_machine(arguments.scratch), flush=True)
    uses_tree = "space" in arguments.work or any(row.uses_tree for row in rows)
    tree = stage_tree(arguments.scratch, arguments.entries) if uses_tree else None
    if plans:
        compare(arguments, plans, Load(arguments.size_mib, arguments.overwrites, tree))
    if tree and "space" in arguments.work:
        extras.space(arguments.scratch, tree)
    if "memory" in arguments.work:
        extras.memory(arguments.scratch, arguments.memory_gib)
    if "transfers" in arguments.work:
        transfers.compare(arguments.scratch, arguments.on, arguments.systems, arguments.size_mib, arguments.files[-1])
    if "scale" in arguments.work:
        extras.scale(arguments.scratch, arguments.files)
    if "compression" in arguments.work:
        compressing.measure(arguments.scratch, arguments.on, arguments.rounds, arguments.size_mib)
    if "snapshots" in arguments.work:
        load = Load(arguments.size_mib, arguments.overwrites, None)
        sizes = snapshots.Sizes(arguments.on, arguments.rounds, arguments.files[-1], arguments.snapshots, load)
        snapshots.measure(arguments.scratch, sizes)


if __name__ == "__main__":
    try:
        main()
    except Failure as failure:
        sys.exit(f"\nThe benchmark failed: {failure}")
