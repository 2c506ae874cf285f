# shellcheck shell=bash disable=SC2154
# Samba exports a pool with the manual's share, to the kernel's SMB client on the guest's loopback.

# shellcheck source=tests/outside/guest/machine.sh
source "$here/guest/machine.sh"

configure_samba() {
    mkdir -p /etc/samba /var/{lib/samba/private,log/samba,cache/samba} /run/samba
    printf '%s\n' '[global]' 'interfaces = 127.0.0.1' 'bind interfaces only = yes' 'smb ports = 445' \
        'load printers = no' >/etc/samba/smb.conf
    cat /etc/share.conf >>/etc/samba/smb.conf
    echo 'alice:x:1000:100::/:/bin/false' >>/etc/passwd
    printf 'secret\nsecret\n' | smbpasswd -s -a alice
}

is_listening() {
    [[ -n $(ss --no-header --listening --tcp sport 445) ]]
}

is_unused() {
    [[ -z $(find /proc/[0-9]*/{cwd,fd} -lname "$mnt/*" 2>/dev/null) ]]
}

connect() {
    mount -t cifs -o "username=alice,password=secret,nosharesock,closetimeo=0" //127.0.0.1/backup "$1"
}

# No two names in this tree differ only in case, which SMB would take for one.
tree=$sample/real/tc_act

same_files() {
    diff --recursive "$tree" "$1/tree"
    cmp "$large" "$1/naïve-日本語"
    [[ $(getfattr --absolute-names --only-values -n user.note "$1/naïve-日本語") == kept ]] || fail "the attribute is lost"
}

export_by_samba() {
    mnt=/srv/backup
    mount_sample
    create_guest_pool
    mount_pool
    mkdir "$mnt/share" client other
    chown 1000 "$mnt/share"
    configure_samba
    setsid smbd --foreground --no-process-group --debug-stdout &
    eventually is_listening
    connect client
    connect other

    cp -r "$tree" client/tree
    cp "$large" client/big
    setfattr -n user.note -v kept client/big
    mv client/big client/naïve-日本語
    same_files "$mnt/share"
    same_files other
    [[ $(stat --format %u "$mnt/share/tree") == 1000 ]] || fail "the files are not their writer's"

    echo "One client's lock holds against another."
    flock client/lock bash -c '! flock --nonblock other/lock true'
    flock --nonblock other/lock true

    echo "What a client has flushed outlives the daemon."
    dd if="$large" of=client/flushed bs=1M conv=fsync status=none
    kill -KILL "$daemon_pid"
    refuses 137 wait "$daemon_pid"
    umount client other
    twillfs unmount "$mnt"

    echo "With the pool away, nothing can be written in its place."
    refuses 32 connect client
    mount_pool
    connect client
    cmp "$large" client/flushed

    echo "Clients do not notice the loss of two disks."
    lose_two_disks
    cp "$large" client/degraded
    echo 3 >/proc/sys/vm/drop_caches
    same_files client
    cmp "$large" "$mnt/share/degraded"
    umount client
    eventually is_unused
    finish_pool degraded
}

suite() {
    make_guest "$1" 6 servers
    manual_example network.md '[backup]' >initramfs/etc/share.conf
    in_guest export_by_samba
}
