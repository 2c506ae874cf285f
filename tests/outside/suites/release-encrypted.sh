# shellcheck shell=bash disable=SC2154
# The last release refuses an encrypted pool, and changes nothing.

suite() {
    start_pool encrypted
    echo kept >"$mnt/file"
    unmount_pool
    find "${disks[@]}" -type f -exec md5sum {} + >before
    refuses 3 "$TWILLFS_RELEASE" mount "${disks[@]}" "$mnt" 2>complaint
    grep 'written by a newer twillfs' complaint
    refuses 3 "$TWILLFS_RELEASE" scrub "${disks[@]}"
    md5sum --check --quiet before
    mount_pool
    grep kept "$mnt/file"
    finish_pool encrypted
}
