"""A seeded storm on real mounts: whatever the kernel's cache shows must equal a model.

Run it through `tests/outside/run storm`, which gives it namespaces that clean up after it. The seed
decides the events and each process's calls, but not how they interleave.
"""

import argparse
import sys
import time
from pathlib import Path

from events import EVENTS, Storm
from model import Finding


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program")
    parser.add_argument("directory", type=Path)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("--only", choices=EVENTS)
    parser.add_argument("--root-looks", action="store_true", help="no other user looks at the files")
    arguments = parser.parse_args()

    storm = Storm(arguments.program, arguments.directory, arguments.seed, not arguments.root_looks)
    deadline, events = time.monotonic() + arguments.seconds, [arguments.only] if arguments.only else EVENTS
    # Each event comes at least once, however slow the machine.
    while time.monotonic() < deadline or storm.rounds < len(events):
        if storm.rounds % len(events) == 0:
            order = storm.random.sample(events, len(events))
        event = order[storm.rounds % len(events)]
        storm.rounds += 1
        storm.tally[event] += 1
        print(f"round {storm.rounds}: {event}", flush=True)
        getattr(storm, event)()

    tally = sum((actor.tally for actor in (*storm.writers, *storm.lookers)), storm.tally)
    print("nothing found in:", ", ".join(f"{count} {what}" for what, count in sorted(tally.items())))
    if not arguments.only and not any(what.startswith("write E") for what in tally):
        sys.exit("no write was refused, so the storm has shown nothing")


if __name__ == "__main__":
    try:
        main()
    except Finding as finding:
        sys.exit(f"found {finding}")
