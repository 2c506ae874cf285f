# shellcheck shell=bash disable=SC2154
# The tests of tests/posix that lean most on the kernel, on one of Debian's own.

# shellcheck source=tests/outside/guest/machine.sh
source "$here/guest/machine.sh"

# The host's paths were compiled into the tests.
posix_tests() {
    local host_checkout host_twillfs
    { read -r host_checkout && read -r host_twillfs; } </etc/host-paths
    mkdir -p "$host_checkout/tests" "${host_twillfs%/*}"
    ln -s "$here" "$host_checkout/tests"
    ln -s "$TWILLFS" "$host_twillfs"
    CI=true posix-tests --test-threads 1 mapped:: permissions:: flags:: refused:: landing:: half_dead:: \
        identity::handles --skip stored_pool | tee results
    grep -q '^test flags::.* ok$' results
    grep -q '^test mapped::.* ok$' results
    grep -q '^test permissions::.* ok$' results
}

suite() {
    # shellcheck disable=SC2034
    guest_processors=(-smp 2)
    make_guest "$1" 0
    install "$POSIX_TESTS" files/usr/local/bin/posix-tests
    printf '%s\n' "$checkout" "$POSIX_TWILLFS" >initramfs/etc/host-paths
    in_guest posix_tests
}
