# shellcheck shell=bash disable=SC2154
# Three NFS servers hold two disks each. One at a time stops during a copy, and comes back.

# shellcheck source=tests/outside/guest/machine.sh
source "$here/guest/machine.sh"
# shellcheck source=tests/outside/guest/nfs.sh
source "$here/guest/nfs.sh"

# shellcheck disable=SC2034
mount_options=disk-timeout=10

start_disk_server() {
    start_server "$1" "$work/export$((2 * $1))" "$work/export$((2 * $1 + 1))"
}

mount_members() {
    local number options=(hard "soft,timeo=20,retrans=1" hard)
    for number in "${!disks[@]}"; do mount_disk "$number" "$work/export$number"; done
    for number in 0 1 2; do
        make_server "$number"
        start_disk_server "$number"
    done
    for number in "${!disks[@]}"; do
        mkdir "${disks[number]}"
        mount -t nfs -o "vers=4.2,${options[number / 2]}" \
            "$(address_of $((number / 2))):$work/export$number" "${disks[number]}"
    done
}

# outage SERVER: the copy starts before the server stops, and ends without it.
outage() {
    local copy_pid started=$SECONDS
    copy_tree "$sample/awkward" "$mnt/during$1" --bwlimit 2M &
    copy_pid=$!
    eventually test -d "$mnt/during$1"
    stop_server "$1"
    wait "$copy_pid"
    cp "$sample/awkward/size-1048576" "$mnt/after$1"
    twillfs sync "$mnt"
    state_is degraded
    echo "The copy ended $((SECONDS - started)) s after it began."
    twillfs status "$mnt" || true
    echo 3 >/proc/sys/vm/drop_caches
    same_tree "$sample/awkward" "$mnt/during$1"

    start_disk_server "$1"
    started=$SECONDS
    eventually state_is healthy
    echo "The pool was healthy $((SECONDS - started)) s after the server's return."
}

members_on_nfs() {
    local server
    prepare_nfs
    mount_sample
    mount_members
    mkdir "$mnt" second
    twillfs create "${disks[@]}"
    mount_pool
    copy_tree "$sample/real/tc_act" "$mnt/tree"

    echo "The servers cannot mount the pool while their client has it."
    refuses 3 on_server 0 "$TWILLFS" mount "$work"/export{0..5} second 2>refusal
    cat refusal
    grep -q 'in use' refusal

    outage 0
    outage 1
    twillfs scrub "$mnt"

    echo "The two that were away hold everything without the third."
    stop_server 2
    cp "$sample/awkward/size-1048576" "$mnt/after2"
    twillfs sync "$mnt"
    state_is degraded
    echo "The pool can be unmounted and mounted while a server is down."
    twillfs unmount "$mnt"
    mount_pool
    same_tree "$sample/real/tc_act" "$mnt/tree"
    for server in 0 1; do same_tree "$sample/awkward" "$mnt/during$server"; done
    for server in 0 1 2; do cmp "$sample/awkward/size-1048576" "$mnt/after$server"; done
    start_disk_server 2
    eventually state_is healthy
    finish_pool healthy
}

suite() {
    make_guest "$1" 6 servers
    in_guest members_on_nfs
}
