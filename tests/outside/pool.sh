# shellcheck shell=bash
# Makes, mounts, damages and checks the six-disk pool of one suite.

mnt=${work:?}/mnt
disks=("$work"/disk{0..5})
# The daemon stays in the foreground, so that its log and its exit status are ours.
daemon_pid=

twillfs() {
    "$TWILLFS" "$@"
}

# make_disk DIRECTORY [tmpfs|ext4|xfs|btrfs|fuse]
make_disk() {
    local directory=$1 type=${2:-tmpfs}
    mkdir "$directory"
    case $type in
    tmpfs) mount -t tmpfs -o size=512m disk "$directory" ;;
    fuse)
        make_disk "$directory.lower"
        bindfs "$directory.lower" "$directory"
        ;;
    *)
        truncate --size 512M "$directory.image"
        "mkfs.$type" -q "$directory.image"
        mount -o loop "$directory.image" "$directory"
        ;;
    esac
}

# create_pool DISK_TYPE [FLAG...]
create_pool() {
    local disk
    for disk in "${disks[@]}"; do make_disk "$disk" "$1"; done
    mkdir "$mnt"
    twillfs create "${@:2}" "${disks[@]}"
}

is_mounted() {
    findmnt --mountpoint "$mnt" >/dev/null
}

state_is() {
    [[ $({ twillfs status --json "$mnt" 2>/dev/null || true; } | jq -r .state) == "$1" ]]
}

daemon_answers() {
    kill -0 "$daemon_pid" || fail "the daemon ended before the pool was mounted"
    is_mounted && { state_is healthy || state_is degraded; }
}

mount_pool() {
    "$TWILLFS" mount -f -o "allow_other${mount_options:+,$mount_options}" "${disks[@]}" "$mnt" &
    daemon_pid=$!
    eventually daemon_answers
}

unmount_pool() {
    twillfs unmount "$mnt"
    wait "$daemon_pid"
    # Or a suite could pass by writing to the bare mountpoint.
    prints_nothing ls -A "$mnt"
}

# Whatever is read next comes from the disks, not from a cache.
remount_pool() {
    unmount_pool
    mount_pool
}

# The first disks are the likeliest to hold metadata copies.
lose_two_disks() {
    umount "${disks[0]}" "${disks[1]}"
    eventually state_is degraded
}

# start_pool healthy|degraded|encrypted, which is compressed too
start_pool() {
    if [[ $1 == encrypted ]]; then
        echo "open sesame" >"$work/key"
        mount_options=${mount_options:+$mount_options,}key-file=$work/key
        create_pool tmpfs --compress zstd --encrypt --key-file "$work/key"
    else
        create_pool tmpfs
    fi
    mount_pool
    if [[ $1 == degraded ]]; then lose_two_disks; fi
}

# finish_pool healthy|degraded|encrypted: nothing that the suite did has harmed the pool.
finish_pool() {
    if [[ $1 == encrypted ]]; then
        twillfs status --json "$mnt" | jq -e '.features | index("encryption")' >/dev/null
        set -- healthy
    fi
    if [[ $1 == healthy ]]; then twillfs scrub "$mnt"; fi
    state_is "$1" || fail "the pool is not $1: $(twillfs status "$mnt")"
    # A read that was saved by parity would hide a wrong write.
    { twillfs status --json "$mnt" || true; } | jq -e '[.disks[].checksum_errors] | add == 0' >/dev/null
    unmount_pool
    if [[ $1 == degraded ]]; then prints_nothing find "${disks[0]}" "${disks[1]}" -mindepth 1; fi
}

# release_named 0.1|0.2 prints the path of that binary.
release_named() {
    local variable=TWILLFS_${1/./_}
    echo "${!variable}"
}

# Release 0.1.0 makes a pool that holds the file `numbers`, and today's program mounts it.
mount_pool_of_release() {
    local new=$TWILLFS
    seq 300000 >numbers
    TWILLFS=$TWILLFS_0_1
    start_pool healthy
    cp numbers "$mnt"
    unmount_pool

    TWILLFS=$new
    mount_pool
}
