# shellcheck shell=bash disable=SC2154
# Boots of real systemd with the manual's fstab. The variant says what mounts the pool: its line in
# fstab, twillfs@.service, or that line with a key file.

# shellcheck source=tests/outside/guest/machine.sh
source "$here/guest/machine.sh"

mnt=/srv/backup
disks=(/mnt/d{0..3})
key=/etc/twillfs.key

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

# The manual's steps. Until there is a pool its line fails, which must not stop the boot.
first_boot() {
    local disk flags=()
    if [[ $1 == encrypted ]]; then flags=(--encrypt --key-file "$key"); fi
    mount_sample
    for disk in "${disks[@]}"; do eventually mountpoint --quiet "$disk"; done
    twillfs create "${flags[@]}" "${disks[@]}"
    systemctl daemon-reload
    if [[ $1 == service ]]; then
        systemctl enable --now twillfs@srv-backup.service
    else
        systemctl start srv-backup.mount
    fi
    state_is healthy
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
    state_is healthy && [[ $(twillfs status --json "$mnt" | jq .pid) != "$1" ]]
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
    pid=$(twillfs status --json "$mnt" | jq .pid)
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

suite() {
    make_guest 6.1 4 servers
    install_in_guest "$1"
    boot_to first_boot
    if [[ $1 == service ]]; then
        # The guest's root is in memory, so what it enabled is gone.
        ln -s /usr/local/lib/systemd/system/twillfs@.service \
            initramfs/etc/systemd/system/multi-user.target.wants/twillfs@srv-backup.service
    fi
    boot_to reboot_while_writing
    grep -q 'guest: the writer met no error' console || fail "the writer failed during the shutdown"
    boot_to nothing_was_lost
    if [[ $1 == encrypted ]]; then return; fi
    mv d0.image d0.unplugged
    boot_to boot_without_a_disk
    mv d0.unplugged d0.image
    boot_to the_disk_returns
}
