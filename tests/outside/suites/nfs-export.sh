# shellcheck shell=bash disable=SC2154
# The kernel's NFS server exports a pool, and its clients carry on across remounts and crashes.

# shellcheck source=tests/outside/guest/machine.sh
source "$here/guest/machine.sh"
# shellcheck source=tests/outside/guest/nfs.sh
source "$here/guest/nfs.sh"

serve_pool() {
    mount_options=dirsync mount_pool
    start_server 0 "$mnt"
}

# A daemon that inherited the client's descriptors would keep its files open.
serve_again() {
    serve_pool 3<&- 4<&- 5<&- 6<&-
    echo 3 >/proc/sys/vm/drop_caches
}

crash() {
    on_server 0 rpc.nfsd 0
    kill -KILL "$daemon_pid"
    refuses 137 wait "$daemon_pid"
    stop_server 0
    twillfs unmount "$mnt"
}

# The descriptors have only their file handles to go by: the names change while the server is down.
check_handles() {
    local client=$1 big=$sample/awkward/size-1048576
    mkdir -p "$client/$1/deep/down"
    cp "$big" "$client/$1/deep/down/kept"
    cp "$big" "$client/$1/doomed"
    exec 3<"$client/$1/deep/down/kept" 4>"$client/$1/written" 5<"$client/$1/deep/down" 6<"$client/$1/doomed"
    echo before >&4

    stop_server 0
    mv "$mnt/$1/deep" "$mnt/$1/moved"
    rm "$mnt/$1/doomed"
    echo other >"$mnt/$1/doomed"
    unmount_pool
    serve_again

    cmp "$big" - <&3
    echo after >&4
    exec 4>&-
    [[ $(<"$mnt/$1/written") == $'before\nafter' ]] || fail "written: $(<"$mnt/$1/written")"
    [[ $(ls /dev/fd/5/) == kept ]] || fail "the open directory is lost"
    refuses 1 cat <&6 2>complaint >received
    grep 'Stale file handle' complaint
    test ! -s received
    exec 3<&- 5<&- 6<&-
}

has_begun() {
    [[ -s $mnt/$1 ]]
}

# What the server acknowledged outlives the daemon, and the client sends the rest again.
check_crash() {
    local client=$1 copy_pid
    mkdir "$client/$1/acknowledged"
    crash
    serve_again
    test -d "$mnt/$1/acknowledged"

    { cat "$large" && eventually test -e "crashed-$1" && cat "$large"; } | dd of="$client/$1/big" bs=1M status=none &
    copy_pid=$!
    eventually test -e "$mnt/$1/big"
    sync "$client/$1" &
    poll_seconds=0.05 eventually has_begun "$1/big"
    crash
    touch "crashed-$1"
    serve_again
    wait "$copy_pid"
    cat "$large" "$large" | cmp - "$mnt/$1/big"
}

export_by_nfs() {
    local version
    prepare_nfs
    mount_sample
    create_guest_pool
    make_server 0
    serve_pool
    for version in 3 4.2; do
        echo "NFS $version"
        mkdir "$version"
        # Version 3 locks through a further service, which the pool has no part in.
        mount -t nfs -o "vers=$version,nolock" "$(address_of 0):$mnt" "$version"
        rsync -aH "$sample/"{awkward,real/tc_act} "$version/sample$version"
        prints_nothing rsync -aH --checksum --dry-run --itemize-changes "$sample/"{awkward,real/tc_act} "$mnt/sample$version"
        check_handles "$version"
        check_crash "$version"
    done

    echo "Clients do not notice the loss of two disks."
    lose_two_disks
    echo 3 >/proc/sys/vm/drop_caches
    for version in 3 4.2; do
        prints_nothing rsync -aH --checksum --dry-run --itemize-changes "$sample/"{awkward,real/tc_act} "$version/sample$version"
        umount "$version"
    done
    stop_server 0
    finish_pool degraded

    echo "The bare mountpoint is not served."
    start_server 0 "$mnt"
    refuses 32 mount -t nfs -o vers=3,nolock,retry=0 "$(address_of 0):$mnt" 3
}

suite() {
    make_guest "$1" 6 servers
    in_guest export_by_nfs
}
