# shellcheck shell=bash disable=SC2154
# Fetches what guests are made of.

fetch_kernel() {
    fetch_alone "$(dependency_of "$1" 'linux-image-[0-9][^ ,]*')" "${@:2}"
}

# need_kernel 6.1|6.12: Debian 12's own kernel, or that of Debian 13 as built for 12.
need_kernel() {
    local root=$unpacked/linux-$1 package=linux-image-$1-amd64 modules
    if [[ $1 == 6.1 ]]; then package=linux-image-amd64; fi
    need_packages qemu-system-x86 cpio kmod xz-utils
    need_unpacked "linux-$1" fetch_kernel "$package" busybox-static
    modules=("$root"/lib/modules/*)
    if [[ -e ${modules[0]}/modules.dep ]]; then return; fi
    # Drivers for hardware are most of the package, and would take depmod most of its time.
    find "${modules[0]}"/kernel/drivers -mindepth 1 -maxdepth 1 \
        ! -name virtio ! -name block ! -name infiniband ! -name net -exec rm -r {} +
    rm -r "${modules[0]}"/kernel/{sound,drivers/net/*/}
    depmod --basedir "$root" "${modules[0]##*/}"
}

# need_posix_tests CHECKOUT exports POSIX_TESTS, and POSIX_TWILLFS: the path at which they run twillfs.
need_posix_tests() {
    local built
    built=$(cargo test --quiet --locked --no-run --test posix --manifest-path "$1/Cargo.toml" \
        --message-format json-render-diagnostics)
    POSIX_TWILLFS=$(jq -r 'select(.target.kind == ["bin"]).executable' <<<"$built")
    POSIX_TESTS=$(jq -r 'select(.target.kind == ["test"]).executable' <<<"$built")
    export POSIX_TWILLFS POSIX_TESTS
}

need_servers() {
    need_unpacked servers fetch_with_dependencies udev nfs-kernel-server samba cifs-utils
}
