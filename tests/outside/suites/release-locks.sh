# shellcheck shell=bash disable=SC2154
# Today's binary and a released one keep each other off a pool.

suite() {
    local new=$TWILLFS old other
    old=$(release_named "$1")
    create_pool tmpfs
    for TWILLFS in "$new" "$old"; do
        other=$new
        if [[ $TWILLFS == "$new" ]]; then other=$old; fi
        mount_pool
        # Out of reach of the daemon's socket, as in a container, only the lock can tell.
        refuses 3 unshare --net "$other" scrub "${disks[@]}" 2>complaint
        grep 'in use' complaint
        unmount_pool
        "$other" scrub "${disks[@]}"
    done
}
