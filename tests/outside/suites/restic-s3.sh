# shellcheck shell=bash disable=SC2154
# The manual's restic recipe against an S3 server on loopback, in a network namespace that has nothing else.

settings=/etc/twillfs/restic/srv/backup.conf
endpoint=127.0.0.1:9000

# The service's command, with its settings and any others that are given.
back_up() (
    set -a
    # shellcheck source=/dev/null
    source "$settings"
    env "$@" /usr/local/lib/twillfs/restic-backup "$mnt"
)

backup_count() {
    bash -ac "source $settings; restic snapshots --json" | jq length
}

is_listening() {
    ss --no-header --listening --tcp | grep -qF "$endpoint"
}

set_up() {
    ip link set lo up
    mkdir -p s3/bucket
    "$S3_RCLONE" serve s3 --config /dev/null --cache-dir cache --no-cleanup --addr "$endpoint" \
        --auth-key your-key-id,your-secret s3 &
    eventually is_listening
    install_privately
    make_private /etc
    mkdir -p "${settings%/*}"
    manual_example restic.md RESTIC_REPOSITORY= | sed "s|https://s3.example.com|http://$endpoint|" >"$settings"
    bash -ec "$(manual_example restic.md 'restic init')"
    systemd-analyze verify --man=no twillfs-restic@srv-backup.{service,timer} 2>&1 | tee complaints
    refuses 1 grep twillfs complaints
}

# A mock restic that deletes the snapshot under itself, and succeeds.
check_pruning_meanwhile() {
    mkdir mock
    printf '#!/bin/sh\nexec nsenter --mount=/proc/%s/ns/mnt %s snapshot delete %s last\n' $$ "$TWILLFS" "$mnt" >mock/restic
    chmod +x mock/restic
    twillfs snapshot create "$mnt" last
    refuses 1 back_up PATH="$work/mock:$PATH" 2>complaint
    grep 'deleted or renamed meanwhile' complaint
}

isolated() {
    set_up
    make_sample
    start_pool healthy
    refuses 1 back_up 2>complaint
    grep 'has no snapshot' complaint
    copy_tree "$sample" "$mnt"
    echo top-secret-words >"$mnt/top-secret-name"
    twillfs snapshot create "$mnt"
    refuses 1 back_up SNAPDIR=elsewhere 2>complaint
    grep 'set SNAPDIR' complaint
    back_up
    refuses 1 grep -r top-secret s3

    echo more >>"$mnt/awkward/size-4096"
    echo new >"$mnt/new"
    rm "$mnt/top-secret-name"
    # A backup's time has whole seconds, and the next must be the later one.
    sleep 1
    twillfs snapshot create "$mnt" 'the "second" one'
    echo 'too late' >"$mnt/late"
    remount_pool
    back_up BACKUP_OPTIONS=--json FORGET_OPTIONS= >summary
    grep '"summary"' summary | jq -e '[.files_new, .files_changed] == [1, 1] and .files_unmodified > 500'
    (($(backup_count) == 2)) || fail "a backup was forgotten without a rule"
    back_up FORGET_OPTIONS='--keep-last 1 --prune'
    (($(backup_count) == 1)) || fail "the rule was not applied"

    bash -ec "$(manual_example restic.md 'restic restore')"
    same_tree "$mnt/.snapshots/the \"second\" one" "restored$mnt"
    check_pruning_meanwhile
    finish_pool healthy
}

suite() {
    unshare --net "$here/case" "$case_name" "$work" isolated
}
