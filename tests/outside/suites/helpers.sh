# shellcheck shell=bash disable=SC2154
# The mount helpers, through the real mount(8) and umount(8).

has_option() {
    findmnt --mountpoint "$mnt" --options "+$1" >/dev/null || fail "no $1 in: $(findmnt "$mnt")"
}

mounted_once() {
    [[ $(findmnt --noheadings --types fuse.twillfs,fuseblk.twillfs --mountpoint "$mnt" | wc -l) == 1 ]] ||
        fail "not mounted exactly once: $(findmnt "$mnt")"
}

has_ended() {
    ! kill -0 "$1" 2>/dev/null
}

mounted_pid() {
    twillfs status --json "$mnt" | jq -e .pid
}

check_remount() {
    mount "$@" -o remount,ro "$mnt"
    has_option ro
    refuses 1 touch "$mnt/new"
    cmp expected "$mnt/file"
    mount "$@" -o remount,rw "$mnt"
    touch "$mnt/new"
    mounted_once
}

# With the daemon stopped, umount must not return.
check_umount_waits() {
    local pid umount_pid
    pid=$(mounted_pid)
    cp expected "$mnt/unsynced"
    kill -STOP "$pid"
    umount --no-canonicalize "$mnt" &
    umount_pid=$!
    sleep 1
    if has_ended "$umount_pid"; then fail "umount did not wait for the daemon"; fi
    kill -CONT "$pid"
    wait "$umount_pid"
    # All is durable by now, so this can cost nothing.
    kill -KILL "$pid" 2>/dev/null || true
    refuses 1 is_mounted
    mount --all --fstab fstab
    cmp expected "$mnt/unsynced"
}

# The manual's line, with no terminal, as at boot and from twillfs@.service.
check_key_file() {
    local secret=("$work"/secret{1..3}) key="$work/the key"
    mkdir "${secret[@]}"
    head -c 32 /dev/urandom | base64 >"$key"
    twillfs create --encrypt --key-file "$key" "${secret[@]}"
    manual_example encryption.md key-file=/etc |
        sed "s|/mnt/disk|$work/secret|g; s|/srv/backup|${mnt// /\\\\040}|; s|/etc/twillfs.key|${key// /\\\\040}|" >fstab
    setsid --wait mount --fstab fstab --target "$mnt"
    cp expected "$mnt/file"
    rm "$key"
    check_remount --fstab fstab
    umount "$mnt"
    refuses 32 setsid --wait mount --fstab fstab --target "$mnt"
}

suite() {
    install_privately
    mnt="$work/the pool"
    create_pool tmpfs
    head -c 5M /dev/urandom >expected
    local source pid
    source=$(IFS=: && echo "${disks[*]}")
    echo "$source ${mnt// /\\040} twillfs" \
        "defaults,nofail,noatime,_netdev,x-systemd.mount-timeout=60,comment=test,allow_other,wait=1 0 0" >fstab

    mount --fake --all --fstab fstab
    refuses 1 is_mounted
    mount --all --fstab fstab
    mount --all --fstab fstab
    mounted_once
    has_option noatime
    cp expected "$mnt/file"

    # Without an fstab line, mount(8) passes the kernel's source, type and options instead.
    check_remount --fstab fstab
    check_remount
    check_umount_waits

    echo "A busy pool stays mounted, and so does one whose bind mount goes."
    refuses 32 umount "$mnt" 3<"$mnt/file"
    mkdir bound
    mount --bind "$mnt" bound
    umount bound
    refuses 1 findmnt --mountpoint "$work/bound"
    cmp expected "$mnt/file"

    echo "The mount of a dead daemon is replaced."
    pid=$(mounted_pid)
    kill -KILL "$pid"
    eventually has_ended "$pid"
    mount --fstab fstab "$mnt"
    mounted_once
    cmp expected "$mnt/file"

    echo "A lazy unmount ends the daemon in its own time."
    pid=$(mounted_pid)
    umount --lazy "$mnt"
    eventually has_ended "$pid"

    echo "One member is enough, and the usual flags arrive."
    mount -t twillfs -o ro,nosuid,nodev,noexec "${disks[3]}" "$mnt"
    for option in ro nosuid nodev noexec; do has_option "$option"; done
    cmp expected "$mnt/file"
    umount "$mnt"

    echo "Two dead disks do not stop the mount; a directory that is no member does."
    umount "${disks[0]}" "${disks[1]}"
    mount -t twillfs ":$source" "$mnt"
    cmp expected "$mnt/file"
    umount "$mnt"
    refuses 32 mount -t twillfs "${disks[0]}" "$mnt"
    refuses 1 is_mounted
    check_key_file
}
