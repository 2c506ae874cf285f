# shellcheck shell=bash disable=SC2154
# Release 0.1.0 refuses an encrypted pool, and changes nothing.

suite() {
    start_pool encrypted
    echo kept >"$mnt/file"
    unmount_pool
    find "${disks[@]}" -type f -exec md5sum {} + >before
    refuses 3 "$TWILLFS_0_1" mount "${disks[@]}" "$mnt" 2>complaint
    grep 'written by a newer twillfs' complaint
    refuses 3 "$TWILLFS_0_1" scrub "${disks[@]}"
    md5sum --check --quiet before
    mount_pool
    grep kept "$mnt/file"
    finish_pool encrypted
}
