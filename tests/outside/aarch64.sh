# shellcheck shell=bash disable=SC2154
# Builds the binary and the codes' tests for aarch64 with Debian's compiler, so rustup needs no target.

fetch_compiler() {
    local library
    library=$(dependency_of libstd-rust-web-dev 'libstd-rust-web-[0-9.]+')
    fetch_alone "$@" "$library" "$(dependency_of "$library" 'libllvm[0-9]+')"
}

# need_aarch64 CHECKOUT exports AARCH64_TWILLFS and AARCH64_TESTS.
need_aarch64() {
    local root=$unpacked/rustc/usr built
    # The compiler's LLVM needs the last three.
    need_packages qemu-user gcc-aarch64-linux-gnu libc6-dev-arm64-cross libedit2 libxml2 libz3-4
    need_unpacked rustc fetch_compiler rustc-web libstd-rust-web-dev{,:arm64}
    echo "building for aarch64"
    # Unoptimised, because building takes far longer than the run.
    built=$(
        export RUSTC=$root/bin/rustc RUSTFLAGS="--sysroot=$root" LD_LIBRARY_PATH=$root/lib/x86_64-linux-gnu
        export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc
        # zstd is C, which this flag keeps unoptimised too.
        export CC_aarch64_unknown_linux_gnu=aarch64-linux-gnu-gcc CFLAGS_aarch64_unknown_linux_gnu=-O0
        export CARGO_PROFILE_DEV_OPT_LEVEL=0 CARGO_PROFILE_DEV_DEBUG=false CARGO_INCREMENTAL=0
        cargo test --quiet --locked --no-run --test codes --target aarch64-unknown-linux-gnu \
            --manifest-path "$1/Cargo.toml" --target-dir "${CARGO_TARGET_DIR:-$1/target}/aarch64" \
            --message-format json-render-diagnostics
    )
    AARCH64_TWILLFS=$(jq -r 'select(.target.kind == ["bin"]).executable' <<<"$built")
    AARCH64_TESTS=$(jq -r 'select(.target.kind == ["test"]).executable' <<<"$built")
    export AARCH64_TWILLFS AARCH64_TESTS
}
