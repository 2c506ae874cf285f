# shellcheck shell=bash disable=SC2154
# Release 0.1.0 refuses a pool that has a Cauchy code, and takes it again once that has gone.

checksum_disks() {
    find "${disks[@]}" -type f -exec cksum {} + | sort
}

suite() {
    local old=$TWILLFS_0_1 before
    mount_pool_of_release
    twillfs restripe --parity 4 "$mnt"
    cp numbers "$mnt/more"
    unmount_pool

    before=$(checksum_disks)
    refuses 3 "$old" mount "${disks[@]}" "$mnt" 2>complaint
    grep 'written by a newer twillfs' complaint
    [[ $(checksum_disks) == "$before" ]] || fail "0.1.0 changed the pool"

    mount_pool
    twillfs restripe --parity 2 "$mnt"
    unmount_pool
    export TWILLFS=$old
    mount_pool
    cmp numbers "$mnt/numbers"
    cmp numbers "$mnt/more"
    finish_pool healthy
}
