# shellcheck shell=bash disable=SC2154
# Release 0.1.0 refuses a pool with compressed data, and takes it back once a restripe has undone that.

release_refuses() {
    unmount_pool
    refuses 3 "$TWILLFS_0_1" mount "${disks[@]}" "$mnt" 2>complaint
    grep 'written by a newer twillfs' complaint
    mount_pool
}

suite() {
    start_pool healthy
    twillfs set "$mnt" compress=zstd
    release_refuses
    cp -a /usr/include/linux "$mnt/headers"
    twillfs set "$mnt" compress=off
    release_refuses

    twillfs restripe "$mnt"
    unmount_pool
    export TWILLFS=$TWILLFS_0_1
    mount_pool
    same_tree /usr/include/linux "$mnt/headers"
    finish_pool healthy
}
