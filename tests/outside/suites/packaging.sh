# shellcheck shell=bash disable=SC2154
# Each way of packaging gives a binary whose demo runs outside the checkout. Slow: it compiles.

install_deb() {
    (cd "$checkout" && cargo deb --locked --output "$work/twillfs.deb")
    # Nothing may depend on the sources.
    mount -t tmpfs hidden "$checkout"
    make_private /usr /etc /var/lib/dpkg /var/log /var/cache
    mount -t tmpfs run /run
    dpkg --install twillfs.deb
    export TWILLFS=/usr/bin/twillfs
    man --where twillfs
    test -s /usr/share/bash-completion/completions/twillfs
    systemd-analyze verify twillfs@srv-backup.service twillfs-{scrub,snapshot}@srv-backup.{service,timer}
    create_pool tmpfs
    mount -t twillfs "${disks[0]}" "$mnt"
    state_is healthy
    umount "$mnt"
}

# cargo_install SOURCE...: compiles the crate with the checkout hidden, then deletes the sources.
cargo_install() {
    # A private view of the checkout's build saves compiling the dependencies. Cargo would take the
    # twillfs in it for this one, too, since it does not look at the times of files from git.
    mkdir -p "$CARGO_TARGET_DIR" target
    make_private "$CARGO_TARGET_DIR"
    mount --bind "$CARGO_TARGET_DIR" target
    export CARGO_TARGET_DIR=$work/target
    cargo clean --locked --release --package twillfs --manifest-path "$checkout/Cargo.toml"
    mount -t tmpfs hidden "$checkout"

    local clones=${CARGO_HOME:-$HOME/.cargo}/git
    mkdir -p "$clones"
    mount -t tmpfs clones "$clones"
    cargo install --locked --color never --root "$work/root" "$@" 2>&1 | tee install.log
    grep --quiet 'Compiling twillfs ' install.log
    umount "$clones"
    rm -r source
    export TWILLFS=$work/root/bin/twillfs
}

install_crate() {
    cargo package --locked --allow-dirty --no-verify --manifest-path "$checkout/Cargo.toml" --target-dir packaged
    mkdir source
    tar --extract --file packaged/package/twillfs-*.crate --directory source --strip-components 1
    cargo_install --path source
}

# This one sees only what is committed.
install_git() {
    git clone --quiet --bare "$checkout" source
    cargo_install --git "file://$work/source" twillfs
}

suite() {
    # Shared with the release build, so that the dependencies are compiled once.
    export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$checkout/target}
    "install_$1"
    twillfs demo </dev/null
    if [[ $1 == deb ]]; then
        dpkg --purge twillfs
        prints_nothing find /usr/{bin,sbin,share,lib/systemd} -name '*twillfs*'
    fi
}
