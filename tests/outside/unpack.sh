# shellcheck shell=bash
# Unpacks Debian packages under target/, so that the host gains no kernel, compiler or service.

unpacked=${CARGO_TARGET_DIR:-${checkout:?}/target}/unpacked

# Runs an apt program on the host's sources, with lists of its own that cover arm64 as well.
private_apt() {
    "$1" -qq -o "Dir::State::Lists=$unpacked/lists" -o "Dir::Cache=$unpacked/cache" \
        -o APT::Architectures::=amd64 -o APT::Architectures::=arm64 -o Acquire::Languages=none \
        -o APT::Sandbox::User=root -o Debug::NoLocking=true "${@:2}"
}

# need_unpacked NAME FETCH ARGUMENT...: fills $unpacked/NAME, unless the same call did before.
# `FETCH ARGUMENT...` puts packages in its working directory.
need_unpacked() {
    local root=$unpacked/$1 package
    if [[ -f $root/recipe && $(<"$root/recipe") == "${*:2}" ]]; then return; fi
    echo "unpacking ${*:3}"
    rm -rf "$root"
    mkdir -p "$unpacked"/{lists/partial,cache} "$root"/{packages/partial,usr/{bin,sbin,lib}}
    ln -s usr/{bin,sbin,lib} "$root"
    if [[ -z ${lists_are_fresh:-} ]]; then private_apt apt-get update; fi
    lists_are_fresh=true
    (cd "$root/packages" && "${@:2}")
    while read -r package; do
        dpkg-deb --fsys-tarfile "$package" | tar --extract --keep-directory-symlink --directory "$root"
    done < <(find "$root/packages" -name '*.deb')
    rm -r "$root/packages"
    echo "${*:2}" >"$root/recipe"
}

fetch_alone() {
    private_apt apt-get download "$@"
}

# With all that the host lacks to run them, for a layer over its /usr.
fetch_with_dependencies() {
    private_apt apt-get install --download-only --no-install-recommends -o "Dir::Cache::Archives=$PWD" "$@"
}

# dependency_of PACKAGE PATTERN: the name of a dependency that changes with each version.
dependency_of() {
    private_apt apt-cache show --no-all-versions "$1" | grep '^Depends:' | grep -oE "$2"
}
