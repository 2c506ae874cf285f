"""New files in a large directory, through a Samba server that has a network of its own."""

import os
import signal
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from host import Failure, run, seconds_for, wait_until
from load import Load
from systems import System

PACKAGES = ("samba", "smbclient", "iproute2", "procps")
OLD_FILES = 20_000
NEW_FILES = 200
PLACES = ("private dir", "lock directory", "state directory", "cache directory", "pid directory", "ncalrpc dir")


def share(system: System) -> Path:
    return system.mountpoint / "share"


def fill_share(system: System, _: Load) -> None:
    share(system).mkdir()
    for number in range(OLD_FILES):
        (share(system) / f"old-{number:06}.jpg").touch()


def configuration(home: Path, shared: Path) -> str:
    return "\n".join(
        [
            "[global]",
            *(f"{place} = {home}" for place in PLACES),
            f"log file = {home}/log",
            "interfaces = 127.0.0.1",
            "bind interfaces only = yes",
            "smb ports = 445",
            "load printers = no",
            "map to guest = Bad User",
            "[share]",
            f"path = {shared}",
            "read only = no",
            "guest ok = yes",
            "force user = root\n",
        ]
    )


@contextmanager
def serving(home: Path, shared: Path) -> Iterator[Callable[[str], str]]:
    """Gives a function that runs commands of smbclient."""
    settings = home / "smb.conf"
    settings.write_text(configuration(home, shared))
    script = 'ip link set lo up && exec smbd --foreground --configfile="$0"'
    # With the server goes its PID namespace, and so every child that could keep the share busy.
    alone = ("unshare", "--net", "--pid", "--fork", "--kill-child")
    server = subprocess.Popen([*alone, "sh", "-c", script, settings], stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    inside = ("nsenter", f"--net=/proc/{server.pid}/ns/net")
    client = ("smbclient", "--no-pass", f"--configfile={settings}", "//127.0.0.1/share", "--command")
    try:
        # Before that, the server may still be on the machine's network.
        wait_until("smbd to start", (home / "smbd.pid").exists)
        wait_until("smbd to listen", lambda: bool(run(*inside, "ss", "--no-header", "--listening", "--tcp")))
        yield lambda commands: run(*inside, *client, commands)
    finally:
        for child in run("ps", "--ppid", str(server.pid), "-o", "pid=", allowed=(0, 1)).split():
            os.kill(int(child), signal.SIGKILL)
        server.wait()


def new_files(system: System, _: Load) -> float:
    with tempfile.TemporaryDirectory() as name, serving(Path(name), share(system)) as client:
        source = Path(name) / "source"
        source.write_bytes(bytes(range(256)) * 16)
        client(f"put {source} first")
        commands = ";".join(f"put {source} new-{number}" for number in range(NEW_FILES))
        seconds = seconds_for(lambda: client(commands))
    if len(list(share(system).glob("new-*"))) != NEW_FILES:
        raise Failure("Samba did not store every file")
    run("rm", "-r", share(system))
    return NEW_FILES / seconds
