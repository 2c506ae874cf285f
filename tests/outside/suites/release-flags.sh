# shellcheck shell=bash disable=SC2154
# Release 0.1.0, which would ignore an immutable file's flag, refuses the pool for as long as it has one.

suite() {
    start_pool healthy
    echo kept >"$mnt/file"
    chattr +i "$mnt/file"
    twillfs sync "$mnt"
    kill -KILL "$daemon_pid"
    refuses 137 wait "$daemon_pid"
    twillfs unmount "$mnt"
    refuses 3 "$TWILLFS_0_1" mount "${disks[@]}" "$mnt" 2>complaint
    grep 'written by a newer twillfs' complaint

    mount_pool
    refuses 1 rm "$mnt/file"
    chattr -i "$mnt/file"
    unmount_pool
    export TWILLFS=$TWILLFS_0_1
    mount_pool
    grep kept "$mnt/file"
    finish_pool healthy
}
