# shellcheck shell=bash disable=SC2154
# Release 0.2.0 and today's program replicate to each other, and each takes up the other's pools.

copy=$work/copy

# by SENDER RECEIVER FLAG...: replicates, with the second binary at the far end.
by() {
    "$1" replicate "$mnt" "far:$copy" --rsh "$work/rsh $2" "${@:3}"
}

# mount_both SOURCE_BINARY REPLICA_BINARY
mount_both() {
    "$1" mount "${disks[@]}" "$mnt"
    "$2" mount "$work"/copy{0..2} "$copy"
}

# round NUMBER SENDER RECEIVER
round() {
    local day=2020-01-0$1 sender=$2 receiver=$3
    mount_both "$sender" "$receiver"
    head --bytes 3M /dev/urandom >"$mnt/noise$1"
    head --bytes 1M /dev/zero >>"$mnt/zeros"
    "$sender" snapshot create "$mnt" "${day}T01-00-00Z"
    echo "A link that is cut, and then one that holds."
    refuses 3 "$sender" replicate "$mnt" "far:$copy" --rsh "$work/rsh-cut $receiver"
    by "$sender" "$receiver" | tee said
    grep -qE "^sent ${day}T01-00-00Z \([12]\.[0-9] MiB\)" said
    grep -q 'up to date' said

    echo "A replica that was written to, and a pipe."
    echo stray >"$copy/stray$1"
    "$sender" snapshot create "$mnt" "${day}T02-00-00Z"
    refuses 3 by "$sender" "$receiver"
    by "$sender" "$receiver" --rollback | grep -F 'the files from before are in'
    "$sender" snapshot create "$mnt" "piped$1" --lock 1h
    "$sender" send "$mnt" "piped$1" --since "${day}T02-00-00Z" | "$receiver" receive "$copy"
    same_tree "$mnt" "$copy"

    echo "Either prune leaves the base, and either delete a lock."
    "$sender" snapshot create "$mnt" "${day}T03-00-00Z"
    "$receiver" snapshot prune "$mnt" --keep-daily 1 | grep -F "Kept ${day}T02-00-00Z: replication"
    refuses 3 "$receiver" snapshot delete "$mnt" "piped$1"
    "$sender" unmount "$mnt"
    "$receiver" unmount "$copy"
}

suite() {
    local new=$TWILLFS old disk
    old=$(release_named 0.2)
    # In place of ssh, these run the binary that they are given.
    # shellcheck disable=SC2016
    printf '%s\n' '#!/bin/sh' 'binary=$1; shift 3; exec "$binary" "$@"' >rsh
    printf '%s\n' '#!/bin/sh' "dd bs=64K count=2500K iflag=count_bytes status=none | $work/rsh \"\$@\"" >rsh-cut
    chmod +x rsh rsh-cut
    create_pool tmpfs
    mkdir "$copy"
    for disk in 0 1 2; do make_disk "$work/copy$disk"; done
    "$old" create --code xor "$work"/copy{0..2}
    round 1 "$old" "$new"
    round 2 "$new" "$old"
    round 3 "$new" "$new"
    round 4 "$old" "$old"

    echo "Today's command with the old daemons, as after an upgrade."
    mount_both "$old" "$old"
    by "$new" "$new" 2>&1 | grep -F 'does not tell its health'
    same_tree "$mnt" "$copy"
    refuses 3 "$new" replicate "far:$mnt" "$copy" --rsh "$work/rsh $old" 2>said
    grep -F 'too old to be pulled from' said
    "$new" snapshot prune "$mnt" --keep-last 1 | grep -F Deleted
    "$new" unmount "$mnt"
    "$new" unmount "$copy"
    "$old" scrub "${disks[@]}"
    "$old" scrub "$work"/copy{0..2}
}
