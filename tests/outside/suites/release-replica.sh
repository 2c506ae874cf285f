# shellcheck shell=bash disable=SC2154
# Release 0.2.0 refuses a pool while it is set to be a replica, and finishes a rollback that a crash cut short.

is_landing() {
    (($(dd if="$mnt/files/1" iflag=direct status=none | wc -c) == 0))
}

suite() {
    local new=$TWILLFS
    start_pool healthy
    twillfs set "$mnt" replica=on
    unmount_pool
    refuses 3 "$TWILLFS_0_2" mount "${disks[@]}" "$mnt" 2>complaint
    grep 'written by a newer twillfs' complaint
    mount_pool
    twillfs set "$mnt" replica=off

    mkdir "$mnt/files"
    seq 8000 | (cd "$mnt/files" && xargs touch)
    twillfs snapshot create "$mnt" good
    echo spoiled >spoiled
    seq 8000 | (cd "$mnt/files" && xargs -n 500 sh -c 'echo spoiled | tee "$@" >/dev/null' sh)
    "$new" snapshot rollback "$mnt" good &
    poll_seconds=0.001 eventually is_landing
    kill -KILL "$daemon_pid"
    refuses 137 wait "$daemon_pid"
    twillfs unmount "$mnt"
    export TWILLFS=$TWILLFS_0_2
    mount_pool
    prints_nothing find "$mnt/files" -type f -size +0
    cmp "$mnt"/.snapshots/before-rollback-*/files/8000 spoiled
    finish_pool healthy
}
