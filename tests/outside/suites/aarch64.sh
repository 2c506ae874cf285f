# shellcheck shell=bash disable=SC2154
# The aarch64 build under qemu-user: the codes' tests and the format fixtures, computed with NEON.

export QEMU_LD_PREFIX=/usr/aarch64-linux-gnu

# with_neon COMMAND...: the emulator's list of the code that it ran shows the NEON kernel.
with_neon() {
    qemu-aarch64 -d in_asm -D translated "$@"
    grep -q '^IN: .*kernel4neon3sum' translated || fail "NEON was not used by: $*"
}

check_fixture() {
    local code=$1 lost=$2 fixture=("$1"/disks/*) disk
    echo "$code"
    for disk in "${fixture[@]:0:lost}"; do find "$disk" -mindepth 1 -delete; done
    with_neon "$AARCH64_TWILLFS" extract "${fixture[@]}" --to "$code/copy"
    same_tree files "$code/copy/files"
}

suite() {
    local fixtures=$checkout/tests/fixtures/format-1 layout code
    with_neon "$AARCH64_TESTS" code::kernel every_kernel | tee results
    grep -q 'every_kernel_matches.* ok$' results
    grep -q 'every_kernel_computes.* ok$' results

    tar --extract --xattrs --file "$fixtures/files.tar.gz"
    for layout in xor:1 evenodd:2 xcode:2 star:3; do
        code=${layout%:*}
        mkdir "$code"
        tar --extract --file "$fixtures/$code.tar.gz" --directory "$code"
        # Parity that x86-64 computed is what NEON computes, and what aarch64 leaves x86-64 reads.
        with_neon "$AARCH64_TWILLFS" scrub "$code"/disks/*
        twillfs scrub "$code"/disks/*
        check_fixture "$code" "${layout#*:}"
    done
}
