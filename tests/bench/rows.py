"""The rows of the table."""

import big_file
import contention
import placement
import samba
import small_files
from load import Row
from systems import Repairable, Twillfs

BTRFS = ("btrfs",)
EXT4 = ("ext4",)
ALL = ("btrfs", "twillfs-old", "ext4")

# In running order: scrub and rebuild see the big file alone, before overwrites fragment it.
ROWS = (
    Row("write", "Write the big file, 1 MiB at a time", "MiB/s", big_file.write, ALL),
    Row("read", "Read it", "MiB/s", big_file.read, ALL, "write", repeats=3),
    Row("read-degraded", "Read it with two disks gone", "MiB/s", big_file.read_degraded, (), "write", None, Twillfs),
    Row("scrub", "Scrub", "MiB/s", big_file.scrub, BTRFS, "write", runs_on=Repairable),
    Row("rebuild", "Rebuild one disk", "MiB/s", big_file.rebuild, BTRFS, "write", big_file.lose_disk, Repairable),
    Row("overwrite", "Random 4 KiB overwrites, then `fsync`", "writes/s", big_file.overwrite, BTRFS, "write"),
    Row("overwrite-sustained", "The same, sustained", "writes/s", big_file.overwrite_sustained, BTRFS, "write"),
    Row("overwrite-fsync", "The same, `fsync` after each", "writes/s", big_file.overwrite_fsync, BTRFS, "write"),
    Row("rsync", "`rsync -a` the tree in", "entries/s", small_files.rsync, ALL, uses_tree=True),
    Row("rsync-again", "Scan it again", "entries/s", small_files.rsync_again, ALL, "rsync", uses_tree=True),
    Row("tar", "Restore it with `tar`", "entries/s", small_files.tar, ALL, "rsync", uses_tree=True),
    Row("delete", "Delete it", "entries/s", small_files.delete, ALL, "rsync", uses_tree=True),
    Row("synced-files", "Small files, each synced", "files/s", small_files.synced_files, BTRFS),
    Row(
        "read-shuffled",
        "Read a file that was filled out of order",
        "MiB/s",
        placement.read_shuffled,
        EXT4,
        prepare=placement.fill_shuffled,
    ),
    Row(
        "read-grown",
        "Read one of eight files that grew together",
        "MiB/s",
        placement.read_grown,
        EXT4,
        prepare=placement.grow_together,
        repeats=3,
    ),
    Row("trickle", "Slow appends (less is better)", "bytes written a byte", placement.trickle, EXT4, media=("hdd",)),
    Row(
        "ls-busy",
        "Longest `ls -l` and `df` beside 24 random writers (less is better)",
        "ms",
        contention.longest_wait,
        EXT4,
        prepare=contention.make_writer_files,
    ),
    Row("rsync-busy", "`rsync -a` with every core taken", "entries/s", contention.rsync_busy, ("mergerfs",), uses_tree=True),
    Row(
        "samba",
        "New files through Samba, in a directory of 20,000",
        "files/s",
        samba.new_files,
        EXT4,
        prepare=samba.fill_share,
        packages=samba.PACKAGES,
    ),
)
