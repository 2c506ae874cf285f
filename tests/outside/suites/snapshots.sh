# shellcheck shell=bash disable=SC2154
# fsx runs while snapshots come and go, and each snapshot stays byte for byte what it was.

# Only copies that line up are clones, so one file gets no others.
files=(any aligned)
most_snapshots=5

# same_as_copy NAME: by direct reads, which the kernel's cache cannot answer.
same_as_copy() {
    local file
    for file in "${files[@]}"; do
        dd if="$mnt/.snapshots/$1/$file" iflag=direct bs=1M status=none | cmp - "copies/$1/$file"
    done
}

# take NAME SOURCE: the snapshot must stay the same as what SOURCE holds just after it.
take() {
    twillfs snapshot create "$mnt" "$1"
    mkdir "copies/$1"
    cp "${files[@]/#/$2/}" "copies/$1"
}

delete_one() {
    local names=(copies/*) name
    ((${#names[@]} > most_snapshots)) || return 0
    name=${names[RANDOM % ${#names[@]}]#copies/}
    same_as_copy "$name"
    twillfs snapshot delete --background "$mnt" "$name"
    rm -r "copies/$name"
}

exercise() {
    run_fsx "$1" "$mnt/any" "$2" &
    fsx -f aligned.toml -N "$1" -S "$2" -P "$work" "$mnt/aligned"
    wait $!
}

check_all() {
    local copy
    for copy in copies/*; do same_as_copy "${copy#copies/}"; done
    diff <(ls copies) <(ls "$mnt/.snapshots")
}

has_no_features() {
    { twillfs status --json "$mnt" || true; } | jq -e '.features == []' >/dev/null
}

suite() {
    local round fsx_pid count=0 names
    RANDOM=$TWILLFS_SEED
    # Aligned, fsx would now and then allocate no bytes, which the kernel refuses.
    sed -e 's/^\[opsize\]$/&\nalign = 4096/' -e 's/^copy_file_range = .*/copy_file_range = 15/' \
        -e '/^posix_fallocate/d' "$here/fsx.toml" >aligned.toml
    mkdir copies
    start_pool "$1"
    touch "${files[@]/#/$mnt/}"
    for ((round = 0; round < 2 * TWILLFS_EFFORT; round++)); do
        exercise 1500 $((TWILLFS_SEED + round)) &
        fsx_pid=$!
        while kill -0 "$fsx_pid" 2>/dev/null; do
            count=$((count + 1))
            take "busy-$count" "$mnt/.snapshots/busy-$count"
            delete_one
        done
        wait "$fsx_pid"
        take "quiet-$round" "$mnt"
        check_all
    done
    ((count > most_snapshots)) || fail "only $count snapshots were taken beside fsx"

    remount_pool
    check_all
    mapfile -t names < <(ls copies)
    mkdir last
    cp "${files[@]/#/$mnt/}" last
    if [[ $1 == healthy ]]; then twillfs scrub "$mnt"; fi
    twillfs snapshot delete "$mnt" "${names[@]}"
    remount_pool
    diff --recursive last "$mnt"
    # Nothing is left that a snapshot or a clone would need.
    rm "${files[@]/#/$mnt/}"
    eventually has_no_features
    finish_pool "$1"
}
