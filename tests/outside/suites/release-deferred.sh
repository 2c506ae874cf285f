# shellcheck shell=bash disable=SC2154
# Release 0.1.0 refuses a pool while it has deferred overwrites, and opens it once they are folded.

suite() {
    local block
    head -c 8M /dev/urandom >table
    start_pool healthy
    cp table "$mnt/table"
    twillfs sync "$mnt"
    head -c 4K /dev/urandom >new-block
    # One process, so that the blocks share a commit and the daemon dies before the pool is quiet.
    python3 - "$mnt/table" "$daemon_pid" <<'PYTHON'
import os, signal, sys
table, patch = os.open(sys.argv[1], os.O_WRONLY), open("new-block", "rb").read()
for block in range(0, 2048, 16):
    os.pwrite(table, patch, block * 4096)
os.fsync(table)
os.kill(int(sys.argv[2]), signal.SIGKILL)
PYTHON
    wait "$daemon_pid" || true
    umount --lazy "$mnt"
    for block in $(seq 0 16 2047); do
        dd if=new-block of=table bs=4K seek="$block" conv=notrunc status=none
    done

    [[ $(twillfs status --json "${disks[@]}" | jq -c .features) == '["deferred-overwrites"]' ]]
    refuses 3 "$TWILLFS_0_1" scrub "${disks[@]}" 2>refusal
    grep 'written by a newer twillfs' refusal

    mount_pool
    unmount_pool
    export TWILLFS=$TWILLFS_0_1
    twillfs scrub "${disks[@]}"
    umount "${disks[0]}" "${disks[1]}"
    mount_pool
    cmp table "$mnt/table"
    finish_pool degraded
}
