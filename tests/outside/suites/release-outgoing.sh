# shellcheck shell=bash disable=SC2154
# Release 0.2.0, which would delete an outgoing disk's bands, refuses the pool until that disk has gone.

suite() {
    tar --extract --file "$checkout/tests/fixtures/outgoing-disks/crashed.tar.gz"
    refuses 3 "$TWILLFS_0_2" scrub disks/* 2>complaint
    grep 'written by a newer twillfs' complaint
    twillfs scrub disks/*
    # The old disk is among them still.
    "$TWILLFS_0_2" scrub disks/*
}
