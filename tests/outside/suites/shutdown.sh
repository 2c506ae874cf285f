# shellcheck shell=bash disable=SC2154
# What systemd is told to do at shutdown, and the script that it then runs, under a mock systemctl.

unmount_at_shutdown() {
    PATH=$work/mock:$PATH /usr/local/lib/twillfs/unmount-at-shutdown "$@"
}

system_is() {
    mkdir -p mock
    printf '#!/bin/sh\necho %s\n' "$1" >mock/systemctl
    chmod +x mock/systemctl
}

# Prints one unit with every dependency that systemd worked out.
resolve() {
    SYSTEMD_LOG_LEVEL=debug systemd-analyze verify --man=no "$1" 2>/dev/null |
        awk -v heading="Unit $1:" '/-> Unit / { ours = index($0, heading) } ours'
}

check_units() (
    local units=$work/units guard=twillfs-shutdown@srv-backup.service unit
    mkdir "$units"
    cat >fstab <<'TEXT'
LABEL=d0 /mnt/d0 ext4 nofail 0 0
host:/d1 /mnt/d1 nfs nofail 0 0
:/mnt/d0:/mnt/d1 /srv/backup twillfs nofail 0 0
:/mnt/d0/other /srv/other twillfs noauto 0 0
:/mnt/d0/plain /srv/plain fuse.twillfs nofail 0 0
:/mnt/d0/block /srv/block fuseblk.twillfs nofail 0 0
TEXT
    export SYSTEMD_FSTAB=$work/fstab SYSTEMD_UNIT_PATH=$units:
    /lib/systemd/system-generators/systemd-fstab-generator "$units" "$units" "$units"
    /usr/local/lib/systemd/system-generators/twillfs-generator "$units" "$units" "$units"
    systemd-analyze verify "$guard" srv-backup.mount multi-user.target 2>&1 | tee complaints
    refuses 1 grep -E 'twillfs|srv-backup|cycle' complaints

    resolve "$guard" >resolved
    for unit in mnt-d0.mount mnt-d1.mount; do grep -F "After: $unit" resolved; done
    for unit in srv-backup.mount twillfs@srv-backup.service; do grep -F "Before: $unit" resolved; done
    grep -F 'Conflicts: umount.target' resolved
    for unit in srv-backup.mount twillfs@srv-backup.service local-fs.target; do
        resolve "$unit" >resolved
        grep -F "Wants: $guard" resolved
    done
    for unit in other plain block; do grep -F "Wants: twillfs-shutdown@srv-$unit.service" resolved; done
    refuses 1 grep -F 'After: twillfs-shutdown' resolved
)

suite() {
    install_privately
    check_units
    mnt="$work/the pool"
    start_pool healthy
    head -c 3M /dev/urandom >expected
    local writer

    echo "On a running system it does nothing."
    system_is running
    unmount_at_shutdown "$mnt"
    is_mounted

    echo "A service that is slow to stop, and works through a bind mount, gets no error."
    system_is stopping
    mkdir bound
    mount --bind "$mnt" bound
    { sleep 3 && cat expected; } >bound/late &
    writer=$!
    eventually test -e bound/late
    unmount_at_shutdown "$mnt"
    refuses 1 kill -0 "$daemon_pid"
    wait "$writer"
    wait "$daemon_pid"
    unmount_at_shutdown "$mnt"
    mount_pool
    cmp expected "$mnt/late"

    echo "One that never stops is cut off, and what it wrote is kept."
    exec 3>"$mnt/stuck"
    cat expected >&3
    unmount_at_shutdown "$mnt" 1 3>&-
    wait "$daemon_pid"
    exec 3>&-
    mount_pool
    cmp expected "$mnt/stuck"

    echo "The mount of a dead daemon is cleared."
    kill -KILL "$daemon_pid"
    refuses 137 wait "$daemon_pid"
    unmount_at_shutdown "$mnt"
    refuses 1 is_mounted
}
