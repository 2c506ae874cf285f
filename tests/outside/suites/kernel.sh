# shellcheck shell=bash disable=SC2154
# The main job on one of Debian's kernels: two disks are unmounted in the middle of a copy.

# shellcheck source=tests/outside/guest/machine.sh
source "$here/guest/machine.sh"

# The middle of the archive flows while the disks go, and its end only once they have gone.
feed_archive() {
    cat part0
    touch copying
    cat part1
    eventually test -e unmounted
    cat part2
}

# Only a guest is sure to give root the capability for these.
check_daemon() {
    local status io_flusher=$((0x180000))
    read -ra status <"/proc/$1/stat"
    (((status[8] & io_flusher) == io_flusher)) || fail "the daemon is no I/O flusher"
    (($(<"/proc/$1/oom_score_adj") < 0)) || fail "the daemon's OOM score is not lowered"
}

main_job() {
    local copy_pid archive=(--format=posix --acls --xattrs --xattrs-include='*' --numeric-owner)
    mount_sample
    tar --create "${archive[@]}" --sparse --file archive --directory "$sample" .
    split --number 3 --numeric-suffixes --suffix-length 1 archive part
    create_guest_pool
    twillfs mount "${disks[@]}" "$mnt"
    [[ $(findmnt --noheadings --output FSTYPE "$mnt") == fuse.twillfs ]] || fail "$(findmnt "$mnt")"
    state_is healthy
    check_daemon "$(twillfs status --json "$mnt" | jq .pid)"

    mkdir "$mnt/sample"
    feed_archive | tar --extract "${archive[@]}" --directory "$mnt/sample" &
    copy_pid=$!
    poll_seconds=0.01 eventually test -e copying
    lose_two_disks
    touch unmounted
    wait "$copy_pid"
    twillfs unmount "$mnt"

    echo "Every byte comes from the four disks that are left."
    prints_nothing find "${disks[0]}" "${disks[1]}" "$mnt" -mindepth 1
    echo 3 >/proc/sys/vm/drop_caches
    mount_pool
    state_is degraded
    same_tree "$sample" "$mnt/sample"

    echo "The two return and catch up."
    mount_disk 0
    mount_disk 1
    eventually state_is healthy
    finish_pool healthy
}

suite() {
    # shellcheck disable=SC2034
    guest_processors=(-smp 2)
    make_guest "$1" 6
    in_guest main_job
}
