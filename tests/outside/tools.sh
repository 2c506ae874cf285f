# shellcheck shell=bash
# Installs outside tools on demand: Debian packages, and crates at pinned versions.

tool_cache=${XDG_CACHE_HOME:-$HOME/.cache}/twillfs

need_packages() {
    local package missing=()
    for package; do
        if [[ $(dpkg-query --show --showformat '${db:Status-Status}' "$package" 2>/dev/null) != installed ]]; then
            missing+=("$package")
        fi
    done
    ((${#missing[@]})) || return 0
    echo "installing ${missing[*]}"
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends \
        -o DPkg::Lock::Timeout=300 "${missing[@]}" >/dev/null
}

# need_crate NAME VERSION OPT_LEVEL puts the crate's binary on PATH. A low level builds sooner.
need_crate() {
    local root=$tool_cache/$1-$2
    if [[ ! -x $root/bin/$1 ]]; then
        echo "building $1 $2"
        CARGO_PROFILE_RELEASE_OPT_LEVEL=$3 CARGO_PROFILE_RELEASE_LTO=off \
            CARGO_PROFILE_RELEASE_DEBUG=false CARGO_PROFILE_RELEASE_CODEGEN_UNITS=16 \
            cargo install --quiet --locked --root "$root" --target-dir "$tool_cache/build" "$1@$2"
    fi
    PATH=$root/bin:$PATH
}

# Exports S3_RCLONE, an rclone that has `serve s3`: the caller's, or conda-forge's. Debian's is too old.
need_s3_server() {
    export S3_RCLONE=${S3_RCLONE:-$tool_cache/rclone/bin/rclone}
    if [[ -x $S3_RCLONE ]]; then return; fi
    if ! command -v micromamba >/dev/null; then
        echo "This needs rclone 1.65 or later. Set S3_RCLONE to its path, or install micromamba." >&2
        return 1
    fi
    micromamba create --quiet --yes --prefix "$tool_cache/rclone" --channel conda-forge rclone
}

# need_twillfs CHECKOUT exports TWILLFS, the binary under test: the caller's, or a release build.
need_twillfs() {
    if [[ -z ${TWILLFS:-} ]]; then
        cargo build --release --locked --manifest-path "$1/Cargo.toml"
        TWILLFS=${CARGO_TARGET_DIR:-$1/target}/release/twillfs
    fi
    TWILLFS=$(realpath --canonicalize-existing "$TWILLFS")
    export TWILLFS
}
