# shellcheck shell=bash disable=SC2154
# Inside the guest: kernel NFS servers, each in namespaces of its own as if it were another machine.

server_pids=()

address_of() {
    echo "10.0.$1.2"
}

on_server() {
    nsenter --target "${server_pids[$1]}" --net --mount --wd="$work" "${@:2}"
}

has_own_network() {
    [[ $(readlink "/proc/$1/ns/net") != $(readlink /proc/self/ns/net) && $(<"/proc/$1/comm") == sleep ]]
}

# make_server NUMBER: it sees the mounts that exist now, and later ones under shared mounts.
make_server() {
    unshare --net --mount --propagation slave sleep infinity &
    server_pids[$1]=$!
    eventually has_own_network $!
    ip link add "to$1" type veth peer name eth0 netns $!
    ip address add "10.0.$1.1/24" dev "to$1"
    ip link set "to$1" up
    on_server "$1" sh -ec "
        ip address add $(address_of "$1")/24 dev eth0
        ip link set eth0 up
        ip link set lo up
        mount -t tmpfs run /run
        mount -t tmpfs state /var/lib
        mkdir -p /var/lib/nfs /run/rpc_pipefs /run/rpcbind
        touch /var/lib/nfs/etab
        mount -t nfsd nfsd /proc/fs/nfsd
        mount -t rpc_pipefs pipes /run/rpc_pipefs
        rpcbind
        nfsdcld
        rpc.mountd"
}

# start_server NUMBER DIRECTORY...: with the options that the manual gives.
start_server() {
    local directory fsid=1
    for directory in "${@:2}"; do
        on_server "$1" exportfs -i -o "rw,sync,no_subtree_check,no_root_squash,mountpoint,fsid=$((fsid++))" \
            "10.0.$1.1:$directory"
    done
    on_server "$1" rpc.nfsd --grace-time 10 --lease-time 10 4
}

stop_server() {
    on_server "$1" rpc.nfsd 0
    on_server "$1" exportfs -au
    on_server "$1" exportfs -f
}

prepare_nfs() {
    modprobe --all nfsd nfsv3 nfsv4 veth
    echo '_rpc:x:100:65534::/run/rpcbind:/bin/false' >>/etc/passwd
    mount --make-rshared /
}
