# shellcheck shell=bash disable=SC2154,SC2034
# A pool on four sshfs mounts, each from an sshd of its own, while servers go and come back.
# The variant is how sshfs is mounted: with `reconnect`, or `plain`.

servers=()

# Each server has a PID namespace, so that its sessions end with it.
start_server() {
    unshare --pid --fork --kill-child /usr/sbin/sshd -D -e -f "$work/sshd_config" -p $((2200 + $1)) &
    servers[$1]=$!
    eventually ssh -q -F "$work/ssh_config" -p $((2200 + $1)) 127.0.0.1 true
}

kill_server() {
    kill -KILL "${servers[$1]}"
    refuses 137 wait "${servers[$1]}"
}

# signal_tree SIGNAL PID
signal_tree() {
    local child
    kill "-$1" "$2"
    for child in $(pgrep --parent "$2" || true); do signal_tree "$1" "$child"; done
}

mount_member() {
    sshfs -F "$work/ssh_config" -p $((2200 + $1)) -o "$sshfs_options" "127.0.0.1:$work/export$1" "${disks[$1]}"
}

restart_server() {
    start_server "$1"
    if [[ $sshfs_options != *reconnect* ]]; then
        # It unmounts itself when its connection ends.
        mount_member "$1"
    fi
}

# Installing the package would start a server on the machine itself.
unpack_sshd() {
    apt-get download -qq -o APT::Sandbox::User=root openssh-server
    dpkg --extract openssh-server_*.deb package
    make_private /usr /etc
    cp -a package/usr/. /usr
    id sshd || useradd --system --no-log-init sshd
}

set_up() {
    ip link set lo up
    mount -t tmpfs run /run
    mkdir /run/sshd "$mnt"
    ssh-keygen -q -t ed25519 -N '' -f host_key
    ssh-keygen -q -t ed25519 -N '' -f user_key
    echo "twillfs-test $(<host_key.pub)" >known_hosts
    printf '%s\n' 'ListenAddress 127.0.0.1' "HostKey $work/host_key" 'PidFile none' 'StrictModes no' \
        "AuthorizedKeysFile $work/user_key.pub" 'PasswordAuthentication no' 'UsePAM no' \
        'Subsystem sftp internal-sftp' >sshd_config
    printf '%s\n' "IdentityFile $work/user_key" "UserKnownHostsFile $work/known_hosts" \
        'IdentitiesOnly yes' 'HostKeyAlias twillfs-test' 'BatchMode yes' >ssh_config
    disks=("${disks[@]:0:4}")
    local server
    for server in 0 1 2 3; do
        make_disk "$work/export$server"
        mkdir "${disks[server]}"
        start_server "$server"
        mount_member "$server"
    done
    twillfs create "${disks[@]}"
    mount_pool
}

mount_pool() {
    "$TWILLFS" mount -f -o disk-timeout=4 "${disks[@]}" "$mnt" &
    daemon_pid=$!
    eventually daemon_answers
}

# Writes a new file and overwrites part of an old one, in the pool and in `expected`.
work_on() {
    local root
    head -c 6M /dev/urandom >new
    for root in expected "$mnt"; do
        dd if=new of="$root/$1" bs=1M conv=fsync status=none
        dd if=new of="$root/first" bs=5000 count=3 seek=100 conv=notrunc,fsync status=none
    done
}

verify() {
    local file
    for file in expected/*; do
        dd if="$mnt/${file##*/}" bs=1M iflag=direct status=none | cmp "$file" -
    done
}

in_own_network() {
    local sshfs_options=dir_cache=yes server
    if [[ $1 == reconnect ]]; then sshfs_options=reconnect; fi
    set_up
    mkdir expected
    work_on first

    echo "A server dies while the pool is in use, and comes back."
    kill_server 0
    work_on while-dead
    verify
    state_is degraded
    restart_server 0
    eventually state_is healthy

    echo "A server stops answering, and then goes on."
    signal_tree STOP "${servers[1]}"
    work_on while-stopped
    verify
    state_is degraded
    signal_tree CONT "${servers[1]}"
    eventually state_is healthy

    echo "A member whose server has stopped is unmounted. That holds up nothing else."
    signal_tree STOP "${servers[2]}"
    umount --no-canonicalize --lazy "${disks[2]}"
    umount "${disks[3]}"
    eventually grep -q "${disks[3]} is missing" "$work/log"
    work_on while-unmounted
    signal_tree CONT "${servers[2]}"
    for server in 2 3; do mount_member "$server"; done
    eventually state_is healthy

    if [[ $1 == reconnect ]]; then
        echo "Every server restarts while the pool is idle. Nobody notices."
        remount_pool
        work_on before-restart
        sleep 5
        for server in 0 1 2 3; do kill_server "$server" && start_server "$server"; done
        verify
        work_on after-restart
        state_is healthy
    fi

    refuses 1 grep 'bad block' "$work/log"

    echo "The two that failed first hold all that they missed."
    remount_pool
    twillfs scrub "$mnt"
    unmount_pool
    umount "${disks[2]}" "${disks[3]}"
    mount_pool
    verify
    unmount_pool
}

suite() {
    # The ports are then ours, and out of everybody's reach.
    if [[ -z ${IN_OWN_NETWORK:-} ]]; then
        unpack_sshd
        IN_OWN_NETWORK=1 exec unshare --net "$here/case" "sshfs:$1" "$work"
    fi
    exec 2> >(tee "$work/log" >&2)
    in_own_network "$1"
}
