# shellcheck shell=bash disable=SC2154
# The manual's nightly rsync fills the pool, is run again, and loses two disks on the way.

# The sample is only seconds old, so rsync must compare times to the nanosecond.
nightly() {
    local line
    line=$(manual_example snapshots.md 'rsync -aHAX' | grep '^rsync')
    line=${line/ \/home\// $sample/}
    ${line/\/srv\/backup/$mnt} --modify-window=-1 "$@"
}

# Of the same length, so that rsync goes by what it reads back from the pool.
change_files() {
    local file
    find "$sample" -type f -size +8k -size -40M ! -name sparse -print0 | while read -rd '' file; do
        shred --exact --iterations 1 "$file"
    done
}

fill_pool() {
    refuses 1 dd if=/dev/zero of="$mnt/filler" bs=1M status=none
    truncate --size -3M "$mnt/filler"
}

suite() {
    local rsync_pid status=0
    make_sample
    start_pool healthy
    nightly
    twillfs snapshot create "$mnt"
    change_files
    fill_pool
    nightly 2>complaint || status=$?
    grep 'No space left' complaint
    ((status != 0)) || fail "rsync did not fail"

    rm "$mnt/filler"
    nightly --bwlimit 20M &
    rsync_pid=$!
    sleep 0.5
    umount "${disks[0]}" "${disks[1]}"
    kill -0 "$rsync_pid" || fail "rsync ended before the disks went"
    wait "$rsync_pid"
    eventually state_is degraded
    remount_pool
    same_tree "$sample" "$mnt/home"
    finish_pool degraded
}
