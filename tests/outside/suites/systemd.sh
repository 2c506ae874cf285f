# shellcheck shell=bash disable=SC2154
# The units, and what systemd makes of a pool's fstab line.

# Runs the commands of the pool's snapshot service, with the settings that systemd works out for it.
run_snapshot_service() (
    local key value
    SYSTEMD_LOG_LEVEL=debug systemd-analyze verify --man=no \
        "$(systemd-escape --path --template twillfs-snapshot@.service "$mnt")" >resolved 2>/dev/null
    while IFS=': ' read -r key value; do
        case $key in
        Environment) export "${value?}" ;;
        EnvironmentFile)
            # shellcheck source=/dev/null
            if [[ -e ${value#-} ]]; then source "${value#-}"; fi
            ;;
        # systemd shows a word with a variable in quotes, and splits it unless it has braces.
        Command) eval "$(sed 's/^Line: //; s/["\\]//g' <<<"$value")" ;;
        esac
    done < <(sed 's/^\s*//' resolved)
)

# has_snapshots COUNT
has_snapshots() {
    (($(find "$mnt/.snapshots" -mindepth 1 -maxdepth 1 | wc -l) == $1)) || fail "not $1: $(ls "$mnt/.snapshots")"
}

check_snapshot_service() {
    local day
    make_private /etc
    start_pool healthy
    for day in 1 2 3; do twillfs snapshot create "$mnt" "2020-01-0${day}T00-00-00Z"; done
    twillfs snapshot create "$mnt" named
    run_snapshot_service
    has_snapshots 5
    # Midnight may come before the next.
    twillfs snapshot delete "$mnt" "$(twillfs snapshot list --json "$mnt" | jq -r '.[-1].name')"

    mkdir -p "/etc/twillfs/snapshots${mnt%/*}"
    printf '%s\n' KEEP_{HOURLY,DAILY,WEEKLY,MONTHLY}=0 >/etc/twillfs/snapshots.conf
    manual_example snapshots.md KEEP_DAILY= | sed 's/^KEEP_DAILY=.*/KEEP_DAILY=2/' >"/etc/twillfs/snapshots$mnt.conf"
    run_snapshot_service
    ls -d "$mnt"/.snapshots/{named,2020-01-03T00-00-00Z}
    has_snapshots 3
    twillfs snapshot list --json "$mnt" | jq -e '[.. | .locked_until? | values] | length == 1'
    finish_pool healthy
}

supervise() {
    /usr/local/lib/twillfs/supervise "$1" "$mnt"
}

# Starts the service's script on a mounted pool, and sets `stand_in` to the process that it leaves.
adopt() {
    supervise start 2>complaints
    stand_in=$(pgrep --oldest --parent 1 --full "supervise start $mnt")
    eventually pgrep --parent "$stand_in" tail
}

has_ended() {
    ! kill -0 "$1" 2>/dev/null
}

# The pool is not in fstab, so the script cannot have mounted it again.
check_adoption() {
    local stand_in
    mount_pool
    adopt
    supervise clean-up
    state_is healthy
    kill -TERM "$stand_in"
    wait "$daemon_pid"
    eventually has_ended "$stand_in"
    refuses 1 is_mounted

    mount_pool
    adopt
    unmount_pool
    eventually has_ended "$stand_in"
    refuses 1 grep 'has died' complaints

    mount_pool
    adopt
    kill -KILL "$daemon_pid"
    refuses 137 wait "$daemon_pid"
    eventually has_ended "$stand_in"
    grep 'has died' complaints
    supervise clean-up
    refuses 1 is_mounted
}

suite() {
    install_privately
    local units=$work/units unit disk
    mkdir "$units"
    cat >fstab <<'TEXT'
LABEL=d0 /mnt/d0 ext4 nofail 0 0
LABEL=d1 /mnt/d1 ext4 nofail 0 0
LABEL=d2 /mnt/disk\0402 ext4 nofail 0 0
:/mnt/d0/pool:/mnt/d1/:/mnt/disk\0402 /srv/backup twillfs nofail,wait=30 0 0
TEXT
    export SYSTEMD_FSTAB=$work/fstab SYSTEMD_UNIT_PATH=$units:
    /lib/systemd/system-generators/systemd-fstab-generator "$units" "$units" "$units"
    /usr/local/lib/systemd/system-generators/twillfs-generator "$units" "$units" "$units"

    # It exits 0 after mere warnings, such as a misspelt key.
    systemd-analyze verify srv-backup.mount twillfs@srv-backup.service \
        twillfs-{scrub,snapshot}@srv-backup.{service,timer} 2>&1 | tee complaints
    refuses 1 grep -E 'twillfs|srv-backup' complaints

    for unit in srv-backup.mount twillfs@srv-backup.service; do
        # At this level it prints the unit with every dependency that systemd worked out.
        SYSTEMD_LOG_LEVEL=debug systemd-analyze verify --man=no "$unit" >resolved 2>/dev/null
        for disk in mnt-d0 mnt-d1 'mnt-disk\x202'; do
            grep -F "After: $disk.mount" resolved
        done
        refuses 1 grep -E '(Requires|Requisite|BindsTo): mnt-' resolved
        refuses 1 grep -E 'Before: (local-fs|multi-user)\.target' resolved
        grep 'Before: umount.target' resolved
    done
    check_snapshot_service
    check_adoption
}
