# shellcheck shell=bash disable=SC2154
# Release 0.1.0 wedges a full pool, today's binary recovers it, and the release opens the result.

file_count=1200

# names FIRST STEP: some of the files with attributes.
names() {
    seq --format "$mnt/file%.0f" "$1" "$2" "$file_count"
}

# tag NAME LENGTH: gives each file on standard input an attribute.
tag() {
    xargs setfattr --name "user.$1" --value "$(printf "%0${2}d" 7)"
}

# metadata bytes|copies
metadata() {
    twillfs status --json "$mnt" | jq ".metadata.$1"
}

longest_index() {
    find "${disks[@]}" -maxdepth 1 -name index -printf '%s\n' | sort -n | tail -n 1
}

# Names, contents and attributes, in a form from which lines can be picked.
describe() (
    cd "$mnt" || exit
    getfattr --dump file* | awk -v RS= '{ gsub("\n", " "); print }'
    sha256sum data*
)

holds_what_it_should() {
    describe | cmp - expected
}

# Two large attributes fill a leaf. A small one more costs a page, which the release does not expect.
crowd() {
    names 1 1 | xargs touch
    names 1 1 | tag large 8135
    head -c 8M /dev/urandom >"$mnt/data-first"
    refuses 1 dd if=/dev/urandom of="$mnt/data-rest" bs=64K status=none
    sync "$mnt/data-rest"
    names 1 4 | tag small 100 2>/dev/null || true
    remount_pool
}

# Now and then the release has refused the small attributes, so it gets several tries.
make_wedged_pool() {
    local _
    for _ in {1..8}; do
        twillfs create "${disks[@]}"
        mount_pool
        crowd
        if twillfs status "$mnt" | grep 'mounted read-only' >/dev/null; then return; fi
        unmount_pool
        find "${disks[@]}" -mindepth 1 -delete
    done
    fail "the release did not wedge the pool"
}

# delete GREP_PATTERN FILE...
delete() {
    printf '%s\0' "${@:2}" | xargs -0 rm
    grep --invert-match --extended-regexp "$1" expected >remaining
    mv remaining expected
    sync "$mnt"
}

index_is_below() {
    (($(longest_index) < $1))
}

suite() {
    local today=$TWILLFS disk wedged_bytes
    for disk in "${disks[@]}"; do
        mkdir "$disk"
        mount -t tmpfs -o size=16m disk "$disk"
    done
    mkdir "$mnt"
    TWILLFS=$TWILLFS_0_1
    make_wedged_pool
    refuses 1 rm "$mnt/file2"
    describe >expected
    wedged_bytes=$(metadata bytes)
    unmount_pool

    echo "Today's binary mounts it writable, on every copy, by packing the index."
    TWILLFS=$today
    mount_pool
    (($(metadata copies) == 3)) || fail "a copy of the metadata was given up"
    (($(metadata bytes) < wedged_bytes)) || fail "the index was not packed"
    delete 'file: file2 ' "$mnt/file2"
    holds_what_it_should
    finish_pool healthy

    echo "The release reads the packed index."
    TWILLFS=$TWILLFS_0_1
    mount_pool
    holds_what_it_should
    finish_pool healthy

    echo "Today's binary shrinks the index, and gives its room to data."
    TWILLFS=$today
    mount_pool
    delete 'file: file[0-9]*[3-9] ' "$mnt"/file*[3-9]
    eventually index_is_below $((wedged_bytes / 2))
    head -c 2M /dev/urandom | tee "$mnt/data-third" | sha256sum | sed 's/-$/data-third/' >>expected
    finish_pool healthy

    echo "The release reads and changes the shrunk index, also without two disks."
    TWILLFS=$TWILLFS_0_1
    mount_pool
    delete 'file: file[0-9]*1 ' "$mnt"/file*1
    finish_pool healthy
    umount "${disks[0]}" "${disks[2]}"
    mount_pool
    holds_what_it_should
    unmount_pool
}
