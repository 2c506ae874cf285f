# shellcheck shell=bash disable=SC2154
# Real filesystems on disks that have bad sectors, are slow to fail them, and pause. See ailing.c.

# Sparse disks this large give the pool bands of 16 MiB on each, so the file lies in the first.
# That has its data on disks 0 to 3, and its parity on 4 and 5.
disk_size=1T
file_blocks=8192

# make_ailing_disk NUMBER ext4|xfs|btrfs
make_ailing_disk() {
    local disk=${disks[$1]}
    mkdir "$disk"
    truncate --size "$disk_size" "$disk.image"
    case $2 in
    ext4) mkfs.ext4 -q -b 4096 -N 65536 -J size=16 -O sparse_super2,^resize_inode "$disk.image" ;;
    xfs) mkfs.xfs -q -l size=64m "$disk.image" ;;
    btrfs) mkfs.btrfs -q "$disk.image" ;;
    esac
    touch "$disk.device"
    ./ailing "$disk.image" "$disk.device"
    plug "$1" "$2"
}

# With a hard disk's read-ahead, the cache makes its largest folios.
plug() {
    local options=loop,noatime device
    if [[ $2 == ext4 ]]; then options+=,noinit_itable; fi
    mount -o "$options" "${disks[$1]}.device" "${disks[$1]}"
    device=$(findmnt --noheadings --output SOURCE "${disks[$1]}")
    usual_ahead[$device]=${usual_ahead[$device]:-$(blockdev --getra "$device")}
    blockdev --setra 16384 "$device"
}

# A loop device keeps the setting for its next user.
restore_read_ahead() {
    local device
    for device in "${!usual_ahead[@]}"; do blockdev --setra "${usual_ahead[$device]}" "$device"; done
}

make_sound_disk() {
    mkdir "$1"
    mount -t tmpfs -o "size=$disk_size" disk "$1"
}

# start_on AILING_DISKS TYPE
start_on() {
    local number
    for number in "${!disks[@]}"; do
        if ((number < $1)); then make_ailing_disk "$number" "$2"; else make_sound_disk "${disks[number]}"; fi
    done
    mkdir "$mnt"
    twillfs create "${disks[@]}"
    mount_pool
    cp expected "$mnt/file"
    unmount_pool
}

# harm NUMBER ATTRIBUTE VALUE
harm() {
    setfattr --name "user.$2" --value "$3" "${disks[$1]}.device"
}

# told ATTRIBUTE, of the first disk
told() {
    getfattr --absolute-names --only-values --name "user.$1" "${disks[0]}.device"
}

is_mended() {
    (($(told bad) == 0))
}

# spoil SKIP STRIDE COUNT, on the first disk, with nothing of it left in the cache.
spoil() {
    forget_cached
    harm 0 spoil "$*"
    (($(told bad) == $3)) || fail "only $(told bad) sectors were spoilt"
}

forget_cached() {
    find "${disks[0]}/bands" -type f -exec dd if={} iflag=nocache count=0 status=none \;
}

# status_has FILTER
status_has() {
    { twillfs status --json "$mnt" || true; } | tee status.json | jq -e "$1" >/dev/null ||
        fail "not $1: $(cat status.json)"
}

# failed_at_most COUNT
failed_at_most() {
    echo "reads that met a bad sector: $(told failures)"
    (($(told failures) <= $1)) || fail "more than $1 reads met a bad sector"
}

# loses_just COUNT: so many blocks cannot be read, and all others are right.
loses_just() {
    dd if="$mnt/file" of=saved bs=4096 iflag=direct conv=noerror,sync 2>complaints
    local errors different
    errors=$(grep -c 'Input/output error' complaints || true)
    different=$({ cmp --verbose expected saved || true; } | wc -l)
    ((errors == $1 && different == $1 * 4096)) || fail "$errors errors, and $different bytes differ"
}

# An empty directory stands where each of the two was.
hide_parity() {
    mount -t tmpfs none "${disks[4]}"
    mount -t tmpfs none "${disks[5]}"
}

one_sector() {
    start_on 1 "$1"
    hide_parity
    spoil 1500 1 1
    mount_options=ro mount_pool
    loses_just 1
    failed_at_most 6
    unmount_pool
    umount "${disks[4]}" "${disks[5]}"

    spoil 1500 1 1
    mount_pool
    cmp expected "$mnt/file"
    eventually is_mended
    failed_at_most 6
    status_has '.state == "healthy" and .disks[0].read_errors == 1'
    unmount_pool

    # A tenth of the 7 s that a disk takes, and of a timeout of 30 s.
    harm 0 delay_ms 700
    spoil 700 1 1
    mount_options=disk-timeout=3 mount_pool
    refuses 1 twillfs scrub --json "$mnt" >scrub.json
    jq -e '.result == "repaired" and .repaired_blocks == 1 and .unchecked_disks == []' scrub.json
    is_mended
    failed_at_most 4
    finish_pool healthy
}

many_sectors() {
    start_on 1 ext4
    harm 0 delay_ms 30
    spoil 0 6 300
    mount_options=disk-timeout=2 mount_pool
    refuses 1 twillfs scrub "$mnt"
    is_mended
    failed_at_most 300
    status_has '.state == "healthy"'
    unmount_pool

    # Together they outlast the timeout, and with no parity left each must be tried.
    hide_parity
    spoil 900 1 100
    mount_options=disk-timeout=2 mount_pool
    make_sound_disk "$work/new4"
    make_sound_disk "$work/new5"
    twillfs replace --background "$mnt" "${disks[4]}" "$work/new4"
    refuses 2 twillfs replace "$mnt" "${disks[5]}" "$work/new5"
    status_has '.jobs == [] and all(.disks[]; .state == "online")'
    failed_at_most 300
    harm 0 delay_ms 0
    loses_just 100
    unmount_pool
}

# The disk answers for its attributes only once a pause is over.
is_paused() {
    told failures >/dev/null &
    sleep 0.5
    kill -0 $!
}

link_reset() {
    start_on 3 ext4
    mount_pool
    make_sound_disk "$work/spare"
    twillfs add --spare "$mnt" "$work/spare"
    forget_cached
    harm 0 pause_ms 33000
    cmp expected "$mnt/file"
    is_paused || fail "the read waited for the disk"

    harm 1 pause_ms 33000
    harm 2 pause_ms 33000
    dd if=expected of="$mnt/backup" bs=1M conv=fsync
    status_has '(.spares | length) == 1 and all(.disks[]; .state == "online" and .write_errors == 0)'
    cmp expected "$mnt/backup"
    finish_pool healthy
}

suite() {
    declare -gA usual_ahead=()
    trap restore_read_ahead EXIT
    cc -O2 -Wall -Werror -D_FILE_OFFSET_BITS=64 -I/usr/include/fuse3 -o ailing "$here/ailing.c" -lfuse3
    # Each block is a line. Were they counted, some parity would be all zeros, and need no disk.
    awk -v seed="$TWILLFS_SEED" -v count="$file_blocks" 'BEGIN {
        for (srand(seed); count--;) printf "%04077d%09d%09d\n", 0, rand() * 1e9, rand() * 1e9 }' >expected
    case $1 in
    many) many_sectors ;;
    reset) link_reset ;;
    *) one_sector "$1" ;;
    esac
}
