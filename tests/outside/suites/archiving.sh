# shellcheck shell=bash disable=SC2154
# The manual's ways to back a pool up to somewhere else read only what has changed.

# run_example TEXT: that block of the manual, on this pool and for the snapshot named $night.
run_example() {
    manual_example snapshots.md "$1" |
        sed "s|/srv/backup|$mnt|g; s|/mnt/snapshot|$work/fixed|g; s|NAME|$night|g; s|/var/lib|$work|g" >example
    (set -e && eval "$(<example)")
}

# All that the daemon has written, which is mostly its answers to reads.
served_kib() {
    awk '$1 == "wchar:" { print int($2 / 1024) }' "/proc/$daemon_pid/io"
}

# reads_only_changes COMMAND: of 50 files of 200 KiB, one changes.
reads_only_changes() {
    local night before read_kib=()
    for night in "${1%% *}"-{1,2}; do
        head -c 200K /dev/urandom >"$mnt/files/7"
        # borg never trusts the files with the newest ctime, so let that be one of no interest.
        sleep 0.1
        date +%N >"$mnt/newest"
        twillfs snapshot create "$mnt" "$night"
        remount_pool
        before=$(served_kib)
        run_example "$1"
        read_kib+=($(($(served_kib) - before)))
    done
    echo "$1 read ${read_kib[*]} KiB"
    ((read_kib[0] >= 10000 && read_kib[1] >= 200 && read_kib[1] < 400)) || fail "$1 reads the wrong files"
}

suite() {
    local number format
    export RESTIC_REPOSITORY=$work/restic BORG_REPO=$work/borg
    restic init
    borg init --encryption none
    start_pool healthy
    mkdir "$mnt/files" fixed
    for number in {1..50}; do head -c 200K /dev/urandom >"$mnt/files/$number"; done
    reads_only_changes 'restic backup'
    reads_only_changes 'borg create'
    reads_only_changes 'tar -c'

    echo "Hard links come out of a snapshot as they went in, in both of cpio's formats."
    cp -al "$mnt/files" "$mnt/links"
    twillfs snapshot create "$mnt" linked
    for format in newc bin; do
        mkdir "$format"
        (cd "$mnt/.snapshots/linked" && find . | cpio --quiet --create --format "$format") |
            cpio --quiet --extract --make-directories --directory "$format"
        diff --recursive "$mnt/.snapshots/linked" "$format"
    done
    finish_pool healthy
}
