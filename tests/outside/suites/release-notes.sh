# shellcheck shell=bash disable=SC2154
# The notes that a pool keeps for `status` need no feature flag: both releases work around them.

notes() {
    { twillfs status --json "${disks[@]}" || true; } | jq -c '[.last_scrub.time, .disks[0].device, .features]'
}

suite() {
    local new=$TWILLFS before
    seq 300000 >numbers
    create_pool ext4
    mount_pool
    cp numbers "$mnt"
    twillfs scrub "$mnt"
    twillfs scrub --oldest 10 "$mnt"
    unmount_pool
    before=$(notes)
    jq -e '.[0] != null and (.[1] | startswith("/dev/loop")) and .[2] == []' <<<"$before"

    for TWILLFS in "$TWILLFS_0_1" "$TWILLFS_0_2"; do
        mount_pool
        cmp numbers "$mnt/numbers"
        cp numbers "$mnt/again"
        twillfs restripe "$mnt"
        # Today's command can ask an older daemon.
        "$new" status --prometheus "$mnt" | grep '^twillfs_up{.*} 1$'
        finish_pool healthy
    done

    TWILLFS=$new
    mount_pool
    # And an older command can ask today's.
    "$TWILLFS_0_1" status "$mnt"
    "$TWILLFS_0_2" status "$mnt"
    unmount_pool
    umount "${disks[0]}"
    [[ $(notes) == "$before" ]] || fail "the notes were $before, and are $(notes)"
}
