# shellcheck shell=bash disable=SC2154
# A pool passes between today's binary and a released one, and is whole in both.

# change_files ROOT ROUND: overwrites, appends, truncates, punches, renames and deletes.
change_files() {
    dd if="patch$2" of="$1/awkward/size-33554433" bs=5000 seek=$((100 * $2)) conv=notrunc status=none
    cat "patch$2" >>"$1/awkward/size-65537"
    truncate --size=-300000 "$1/awkward/size-1048576"
    fallocate --punch-hole --offset "$((8 * $2))M" --length 1M "$1/awkward/size-33554433"
    cp "patch$2" "$1/new"
    mv "$1/new" "$1/awkward/shared/new$2"
    setfattr -n "user.round$2" -v changed "$1/awkward/size-4096"
    find "$1/real" -type f | sort | sed -n "$2~20p" | xargs rm
    # The two copies are changed at different moments.
    find "$1" -newer "patch$2" -exec touch --no-dereference --date 2020-01-0"$2" {} +
}

# write_and_leave ROUND: changes the mounted pool, scrubs it and unmounts it.
write_and_leave() {
    head -c 700000 /dev/urandom >"patch$1"
    touch --date '1 second ago' "patch$1"
    change_files "$sample" "$1"
    change_files "$mnt/sample" "$1"
    finish_pool healthy
}

# open_whole BINARY: it finds nothing to mend and every file, and leaves the pool mounted.
open_whole() {
    TWILLFS=$1
    twillfs status "${disks[@]}"
    twillfs scrub "${disks[@]}"
    mount_pool
    state_is healthy
    same_tree "$sample" "$mnt/sample"
}

# The variant says which binary creates the pool, and which release takes part.
suite() {
    local old first=$TWILLFS second
    old=$(release_named "${1##*-}") second=$old
    if [[ $1 == old-pool-* ]]; then first=$old second=$TWILLFS; fi
    make_sample
    TWILLFS=$first
    start_pool healthy
    copy_tree "$sample" "$mnt/sample"
    write_and_leave 1

    open_whole "$second"
    write_and_leave 2
    open_whole "$first"
    unmount_pool

    echo "Both read it all from parity."
    umount "${disks[0]}" "${disks[1]}"
    for TWILLFS in "$first" "$second"; do
        mount_pool
        same_tree "$sample" "$mnt/sample"
        finish_pool degraded
    done
}
