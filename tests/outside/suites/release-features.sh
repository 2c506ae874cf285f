# shellcheck shell=bash disable=SC2154
# Release 0.1.0 refuses a pool while it has a snapshot, a clone or a spare, and takes
# it again afterwards.

is_refused_for() {
    unmount_pool
    [[ $(twillfs status --json "${disks[@]}" | jq -c .features) == "$1" ]]
    refuses 3 "$TWILLFS_0_1" scrub "${disks[@]}" 2>complaint
    grep 'written by a newer twillfs' complaint
    mount_pool
}

has_no_flag() {
    [[ $(twillfs status --json "$mnt" | jq -c .features) == '[]' ]]
}

suite() {
    local new=$TWILLFS
    seq 300000 >numbers
    export TWILLFS=$TWILLFS_0_1
    start_pool healthy
    mkdir "$mnt/folder"
    cp numbers "$mnt/folder"
    unmount_pool

    TWILLFS=$new
    mount_pool
    twillfs snapshot create "$mnt" before
    echo more >>"$mnt/folder/numbers"
    is_refused_for '["snapshots"]'
    # The release left no hint of where a file's name is.
    twillfs snapshot diff "$mnt" before | grep /folder/numbers
    twillfs snapshot restore "$mnt" before folder/numbers --to restored
    twillfs snapshot delete "$mnt" before
    is_refused_for '["clones"]'
    dd if="$mnt/restored" of="$mnt/folder/numbers.new" bs=1M status=none
    rm "$mnt/restored" "$mnt/folder/numbers"
    eventually has_no_flag

    make_disk "$work/spare"
    twillfs add --spare "$mnt" "$work/spare"
    is_refused_for '["spares"]'
    twillfs remove "$mnt" "$work/spare"
    unmount_pool

    TWILLFS=$TWILLFS_0_1
    mount_pool
    mv "$mnt/folder/numbers.new" "$mnt/numbers"
    cmp numbers "$mnt/numbers"
    finish_pool healthy
}
