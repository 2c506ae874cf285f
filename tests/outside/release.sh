# shellcheck shell=bash
# Builds the released binaries from the repository's history.

# need_release CHECKOUT exports TWILLFS_0_1 and TWILLFS_0_2, the paths of 0.1.0 and 0.2.0.
need_release() {
    TWILLFS_0_1=${TWILLFS_0_1:-$(released_binary "$1" 54dd3612c84672459e97199e923f245352fd76e8)}
    TWILLFS_0_2=${TWILLFS_0_2:-$(released_binary "$1" d32160527e6c796bd000d8b51b5d1b8ce5349c96)}
    TWILLFS_0_1=$(realpath --canonicalize-existing "$TWILLFS_0_1")
    TWILLFS_0_2=$(realpath --canonicalize-existing "$TWILLFS_0_2")
    export TWILLFS_0_1 TWILLFS_0_2
}

# released_binary CHECKOUT COMMIT prints the binary's path, and builds it if need be.
released_binary() {
    local target=${CARGO_TARGET_DIR:-$1/target}
    local binary=$target/released/$2/twillfs
    if [[ ! -x $binary ]]; then (set -e && build_release "$1" "$target" "$binary" "$2") >&2; fi
    echo "$binary"
}

# build_release CHECKOUT TARGET_DIRECTORY BINARY COMMIT
build_release() {
    local source=$3.source
    if ! git -C "$1" cat-file -e "$4"; then
        echo "The release $4 is not in this clone's history. Try: git fetch --unshallow" >&2
        return 1
    fi
    echo "building the release ${4:0:7}"
    mkdir -p "$source"
    git -C "$1" archive "$4" | tar --extract --directory "$source"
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
