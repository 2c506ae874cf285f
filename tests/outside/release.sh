# shellcheck shell=bash
# Builds the last release's own binary from the repository's history.

release_commit=54dd3612c84672459e97199e923f245352fd76e8

# need_release CHECKOUT exports TWILLFS_RELEASE, the path of that binary: the caller's, or a build.
need_release() {
    local target=${CARGO_TARGET_DIR:-$1/target}
    local binary=$target/released/$release_commit/twillfs
    if [[ -z ${TWILLFS_RELEASE:-} && ! -x $binary ]]; then build_release "$1" "$target" "$binary"; fi
    TWILLFS_RELEASE=$(realpath --canonicalize-existing "${TWILLFS_RELEASE:-$binary}")
    export TWILLFS_RELEASE
}

# build_release CHECKOUT TARGET_DIRECTORY BINARY
build_release() {
    local source=$3.source
    if ! git -C "$1" cat-file -e "$release_commit"; then
        echo "The last release is not in this clone's history. Try: git fetch --unshallow" >&2
        return 1
    fi
    echo "building the last release"
    mkdir -p "$source"
    git -C "$1" archive "$release_commit" | tar --extract --directory "$source"
    # It shares the dependencies that `cargo test` built. Settings of its own make it quick to
    # build, and give its files other names than those of today's crate.
    CARGO_BUILD_BUILD_DIR=$2 cargo build --quiet --locked --manifest-path "$source/Cargo.toml" \
        --target-dir "$source/target" \
        --config 'profile.dev.package.twillfs.opt-level=0' \
        --config 'profile.dev.package.twillfs.debug=false' \
        --config 'profile.dev.package.twillfs.incremental=false'
    cp "$source/target/debug/twillfs" "$3.new"
    mv "$3.new" "$3"
    rm -r "$source"
}
