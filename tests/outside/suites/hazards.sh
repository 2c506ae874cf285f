# shellcheck shell=bash disable=SC2154
# Filesystems that write no journal get a warning, however they were mounted.

# is_warned_of TEXT: the first disk is mounted, and is unmounted afterwards.
is_warned_of() {
    twillfs create --parity 1 "${disks[@]:0:3}" 2>complaints
    grep -F "${disks[0]} is on $1" complaints
    refuses 1 grep -F "${disks[1]}" complaints
    twillfs status "${disks[@]:0:3}" | grep -F "${disks[0]} is on $1"
    find "${disks[@]:0:3}" -mindepth 1 -delete
    umount "${disks[0]}"
}

# format COMMAND...: sets `image` to a new file with that filesystem.
format() {
    image=$(mktemp -p "$work")
    truncate --size 32M "$image"
    "$@" "$image" >/dev/null
}

# on_loop_device DRIVER: the device goes with the mount.
on_loop_device() {
    local device status=0
    device=$(losetup --find --show "$image")
    "$1" "$device" "${disks[0]}" || status=$?
    losetup --detach "$device"
    return "$status"
}

suite() {
    local image
    mkdir "${disks[0]}"
    make_disk "${disks[1]}" ext4
    make_disk "${disks[2]}"

    format mkntfs --fast --force --quiet
    on_loop_device ntfs-3g
    is_warned_of 'a FUSE driver'
    ntfs-3g "$image" "${disks[0]}"
    is_warned_of 'a FUSE driver'

    format mkfs.exfat
    on_loop_device mount.exfat-fuse
    is_warned_of 'a FUSE driver'

    format mkfs.ext2 -q
    mount -t ext4 -o loop "$image" "${disks[0]}"
    is_warned_of 'ext4 without a journal'

    # The mount table does not show an option that the superblock sets.
    format mkfs.ext4 -q
    tune2fs -o nobarrier "$image"
    mount -o loop "$image" "${disks[0]}"
    twillfs create --parity 1 "${disks[@]:0:3}" 2>&1 | grep 'is mounted with nobarrier'
}
