# shellcheck shell=bash disable=SC2154
# fsx on a pool that compresses, while restripes compress again what it has overwritten.

has_chunks() {
    { twillfs status --json "$mnt" || true; } | jq -e '.compression.ratio > 1' >/dev/null
}

suite() {
    local fsx_pid level=1 had_chunks=
    start_pool "$1"
    twillfs set "$mnt" compress=zstd
    run_fsx $((5000 * TWILLFS_EFFORT)) "$mnt/file" &
    fsx_pid=$!
    while kill -0 "$fsx_pid" 2>/dev/null; do
        if has_chunks; then had_chunks=yes; fi
        # A restripe would wait for the absent disks.
        if [[ $1 == degraded ]]; then sleep 0.1 && continue; fi
        level=$((level % 3 + 1))
        twillfs set "$mnt" "compress=zstd:$level" >/dev/null
        twillfs restripe "$mnt" >/dev/null
    done
    wait "$fsx_pid"
    cp "$mnt/file" expected
    remount_pool
    cmp expected "$mnt/file"
    [[ $had_chunks ]] || fail "nothing was compressed"
    finish_pool "$1"
}
