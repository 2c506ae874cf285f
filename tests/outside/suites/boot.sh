# shellcheck shell=bash disable=SC2154
# Boots of real systemd with the manual's fstab. The variant says what mounts the pool: its line in
# fstab, twillfs@.service, that line with a key file, or a line of the type fuse.twillfs which the
# service finds mounted.

# shellcheck source=tests/outside/guest/machine.sh
source "$here/guest/machine.sh"

mnt=/srv/backup
disks=(/mnt/d{0..3})
key=/etc/twillfs.key
service=twillfs@srv-backup.service

# boot_to FUNCTION: a service runs it once the system is up, and then reboots.
boot_to() {
    echo "=== $1"
    cat >initramfs/etc/systemd/system/step.service <<TEXT
[Unit]
Wants=multi-user.target
After=multi-user.target
[Service]
Type=oneshot
ExecStart=$guest_step $case_name $1
PassEnvironment=TWILLFS_SEED TWILLFS_EFFORT
StandardOutput=tty
TTYPath=/dev/console
TEXT
    boot_guest "$1" /lib/systemd/systemd --unit=step.service
    grep -q 'reboot: Restarting system' console || fail "the guest did not reboot"
    refuses 1 grep -iE 'ordering cycle|Failed unmounting.*mnt.d|Failed to stop|Timed out stopping' console
}

# Nothing but the boot has asked for the mount.
await_pool() {
    mount_sample
    eventually is_mounted
    eventually daemon_is_up
}

daemon_is_up() {
    state_is healthy || state_is degraded
}

daemon() {
    twillfs status --json "$mnt" | jq .pid
}

# is_watched PID: the service runs, and has left the pool to that daemon.
is_watched() {
    # Long enough for a service that found nothing to do to have stopped.
    sleep 3
    systemctl is-active "$service"
    [[ $(daemon) == "$1" ]] || fail "the daemon is no longer process $1"
}

# Ends with the pool mounted by its own unit, as it began.
check_adoption() {
    local pid
    pid=$(daemon)
    systemctl enable --now "$service"
    is_watched "$pid"
    kill -KILL "$pid"
    eventually has_new_daemon "$pid"
    systemctl stop "$service"
    refuses 1 is_mounted

    mount "$mnt"
    pid=$(daemon)
    systemctl start "$service"
    is_watched "$pid"
    systemctl disable --now "$service"
    refuses 1 is_mounted
    refuses 1 systemctl is-failed "$service"
    systemctl start srv-backup.mount
}

# The manual's steps. Until there is a pool its line fails, which must not stop the boot.
first_boot() {
    local disk flags=()
    if [[ $1 == encrypted ]]; then flags=(--encrypt --key-file "$key"); fi
    mount_sample
    for disk in "${disks[@]}"; do eventually mountpoint --quiet "$disk"; done
    twillfs create "${flags[@]}" "${disks[@]}"
    systemctl daemon-reload
    if [[ $1 == service ]]; then
        systemctl enable --now "$service"
    else
        systemctl start srv-backup.mount
    fi
    state_is healthy
    if [[ $1 == adopted ]]; then check_adoption; fi
    # Left unsynced, for the shutdown to make durable.
    copy_tree "$sample/awkward" "$mnt/sample"
}

# A service that knows nothing of the pool, and is slow to stop.
write_until_stopped() {
    exec 3>"$mnt/open"
    head -c 3M "$large" >&3
    trap 'stopping=true' TERM
    touch /run/writing
    until [[ -v stopping ]]; do sleep 0.2; done
    sleep 10
    tail -c +$((3 * 1024 * 1024 + 1)) "$large" >&3
    cmp "$large" "/dev/fd/3"
    exec 3>&-
    echo "guest: the writer met no error"
}

reboot_while_writing() {
    await_pool
    state_is healthy
    same_tree "$sample/awkward" "$mnt/sample"
    systemd-run --unit writer --property KillMode=mixed --property StandardOutput=tty \
        --property TTYPath=/dev/console --setenv TWILLFS \
        "$here/case" "$case_name" "$work" write_until_stopped
    eventually test -e /run/writing
}

is_in_own_scope() {
    [[ $(<"/proc/$1/cgroup") == "0::/system.slice/twillfs-$1.scope" ]]
}

# A suspend freezes the user's slice, and must not freeze the daemon with it.
check_mount_from_session() {
    local own=(own{0..2})
    mkdir "${own[@]}" own-pool
    twillfs create --parity 1 "${own[@]}"
    systemd-run --scope --slice user.slice "$TWILLFS" mount "${own[@]}" own-pool
    eventually is_in_own_scope "$(twillfs status --json own-pool | jq .pid)"
    twillfs unmount own-pool
}

nothing_was_lost() {
    await_pool
    state_is healthy
    cmp "$large" "$mnt/open"
    if [[ $1 == adopted ]]; then is_watched "$(daemon)"; fi
    systemctl start twillfs-scrub@srv-backup.service
    check_mount_from_session
}

boot_without_a_disk() {
    await_pool
    state_is degraded
    refuses 32 mountpoint --quiet "${disks[0]}"
    same_tree "$sample/awkward" "$mnt/sample"
    cmp "$large" "$mnt/open"
    cp "$large" "$mnt/degraded"
    prints_nothing ls -A "${disks[0]}"
}

has_new_daemon() {
    state_is healthy && [[ $(daemon) != "$1" ]]
}

nfs_run() {
    systemctl show --value --property InvocationID nfs-server
}

has_new_nfs_server() {
    systemctl is-active --quiet nfs-server && [[ $(nfs_run) != "$1" ]]
}

# With the manual's settings, the NFS server restarts along with a daemon that died.
check_restart() {
    local units=/etc/systemd/system pool=twillfs@srv-backup.service pid run
    mkdir -p "$units"/{nfs-server.service,"$pool"}.d /var/lib/nfs
    touch /var/lib/nfs/etab
    printf '%s\n' '[Unit]' {BindsTo,After}="$pool" >"$units/nfs-server.service.d/pool.conf"
    printf '%s\n' '[Unit]' Wants=nfs-server.service >"$units/$pool.d/nfs.conf"
    printf '%s\n' '[nfsd]' vers3=n >/etc/nfs.conf
    echo "$mnt 127.0.0.1(rw,sync,no_subtree_check,mountpoint,fsid=1)" >/etc/exports
    systemctl mask rpcbind.{socket,service} rpc-statd{,-notify}.service nfs-idmapd.service
    systemctl start nfs-server
    run=$(nfs_run)
    pid=$(daemon)
    kill -KILL "$pid"
    eventually has_new_daemon "$pid"
    eventually has_new_nfs_server "$run"
    exportfs | grep -F "$mnt"
}

the_disk_returns() {
    await_pool
    eventually state_is healthy
    twillfs scrub "$mnt"
    if [[ $1 == service ]]; then check_restart; fi
    cmp "$large" "$mnt/degraded"
}

install_in_guest() {
    local etc=initramfs/etc unit
    mkdir -p files/usr/sbin "$etc"/systemd/system/multi-user.target.wants
    ln -s usr/sbin files/sbin
    DESTDIR=$work/files "$checkout/mount-helpers/install" >/dev/null
    manual_example install.md LABEL=d0 >"$etc/fstab"
    if [[ $1 == service ]]; then sed -i '/ twillfs /s/nofail/noauto,nofail/' "$etc/fstab"; fi
    if [[ $1 == adopted ]]; then sed -i 's/ twillfs / fuse.twillfs /' "$etc/fstab"; fi
    if [[ $1 == encrypted ]]; then
        (umask 077 && echo "correct horse" >"initramfs$key")
        sed -i "/ twillfs /s|nofail|nofail,key-file=$key|" "$etc/fstab"
    fi
    mkdir -p "$etc/tmpfiles.d"
    printf 'd %s\n' "${disks[@]}" "$mnt" >"$etc/tmpfiles.d/mountpoints.conf"
    # An empty id is no first boot, which would enable every service that the host has installed.
    : >"$etc/machine-id"
    # A login prompt would take the console from the steps.
    ln -s /dev/null "$etc/systemd/system/serial-getty@.service"
    # These only take time.
    for unit in getty.target {modprobe@,systemd-{binfmt,logind,update-utmp,journal-flush,random-seed}}.service; do
        ln -s /dev/null "$etc/systemd/system/$unit"
    done
}

# The guest's root is in memory, so what it enabled is gone.
enable_service() {
    ln -s /usr/local/lib/systemd/system/twillfs@.service "initramfs/etc/systemd/system/multi-user.target.wants/$service"
}

suite() {
    make_guest 6.1 4 servers
    install_in_guest "$1"
    boot_to first_boot
    if [[ $1 == service ]]; then enable_service; fi
    boot_to reboot_while_writing
    grep -q 'guest: the writer met no error' console || fail "the writer failed during the shutdown"
    # Only now, so that the last shutdown had nothing but the guard.
    if [[ $1 == adopted ]]; then enable_service; fi
    boot_to nothing_was_lost
    if [[ $1 == encrypted || $1 == adopted ]]; then return; fi
    mv d0.image d0.unplugged
    boot_to boot_without_a_disk
    mv d0.unplugged d0.image
    boot_to the_disk_returns
}
