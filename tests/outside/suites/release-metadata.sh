# shellcheck shell=bash disable=SC2154
# Release 0.1.0 refuses a pool that has a metadata disk, and takes it again once that has gone.

list_backing_files() {
    find "${disks[@]}" "$1" -type f -exec cksum {} + | sort
}

suite() {
    local old=$TWILLFS_0_1 fast=$work/fast before
    make_disk "$fast"
    mount_pool_of_release
    twillfs add --metadata "$mnt" "$fast"
    eventually test -e "$fast/index"
    eventually state_is healthy
    cp numbers "$mnt/more"
    unmount_pool

    before=$(list_backing_files "$fast")
    refuses 3 "$old" mount "${disks[@]}" "$mnt" 2>complaint
    grep 'written by a newer twillfs' complaint
    refuses 3 "$old" scrub "${disks[@]}" "$fast" 2>complaint
    grep 'written by a newer twillfs' complaint
    [[ $(list_backing_files "$fast") == "$before" ]] || fail "0.1.0 changed the pool"

    mount_pool
    twillfs remove "$mnt" "$fast"
    unmount_pool
    export TWILLFS=$old
    mount_pool
    cmp numbers "$mnt/numbers"
    cmp numbers "$mnt/more"
    finish_pool healthy
}
