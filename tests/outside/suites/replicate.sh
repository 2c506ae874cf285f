# shellcheck shell=bash disable=SC2154,SC2034
# `replicate` through a real sshd on loopback: with the manual's keys that may only receive or only
# send, with a key that may do anything, and with a server that is killed half way.

# shellcheck source=tests/outside/suites/sshfs.sh
source "$here/suites/sshfs.sh"

copy="$work/it's a:copy"

far() {
    ssh -F "$work/ssh_config" -p 2200 -i "$work/$1" 127.0.0.1 "${@:2}"
}

# replicate_with KEY DEST FLAG...
replicate_with() {
    twillfs replicate "$mnt" "127.0.0.1:$2" --rsh "ssh -F $work/ssh_config -p 2200 -i $work/$1" "${@:3}"
}

# pull_with KEY SOURCE FLAG...
pull_with() {
    twillfs replicate "ssh://127.0.0.1:2200$2" "$copy" --rsh "ssh -F $work/ssh_config -i $work/$1" "${@:3}"
}

# fails_with WORDS COMMAND...
fails_with() {
    refuses 3 "${@:2}" 2>said
    grep -F "$1" said
}

start_sshd() {
    unshare --pid --fork --kill-child /usr/sbin/sshd -D -e -f "$work/sshd_config" -p 2200 &
    servers[0]=$!
    eventually far free_key -q true
}

set_up_both() {
    local key disk
    ip link set lo up
    mount -t tmpfs run /run
    mkdir /run/sshd "$copy"
    ln -s "$copy" backup
    ln -sf "$TWILLFS" /usr/bin/twillfs
    for key in host_key free_key backup_key pull_key unknown_key; do ssh-keygen -q -t ed25519 -N '' -f "$key"; done
    echo "twillfs-test $(<host_key.pub)" >known_hosts
    # The manual's own lines, for these pools and these keys.
    grep '^restrict,command="twillfs receive' "$checkout/docs/replication.md" |
        sed "s|/mnt/copy|$work/backup|; s|ssh-ed25519 .*|$(<backup_key.pub)|" >authorized_keys
    grep '^restrict,command="twillfs send' "$checkout/docs/replication.md" |
        sed "s|/srv/backup|$mnt|; s|ssh-ed25519 .*|$(<pull_key.pub)|" >>authorized_keys
    cat free_key.pub >>authorized_keys
    printf '%s\n' 'ListenAddress 127.0.0.1' "HostKey $work/host_key" 'PidFile none' 'StrictModes no' \
        "AuthorizedKeysFile $work/authorized_keys" 'PasswordAuthentication no' 'UsePAM no' \
        'SetEnv PATH=/usr/bin:/bin' >sshd_config
    printf '%s\n' "UserKnownHostsFile $work/known_hosts" 'IdentitiesOnly yes' 'IdentityAgent none' \
        'HostKeyAlias twillfs-test' 'BatchMode yes' >ssh_config
    start_sshd
    start_pool healthy
    for disk in 0 1 2; do make_disk "$work/copy$disk"; done
    twillfs create --code xor "$work"/copy{0..2}
    twillfs mount "$work"/copy{0..2} "$copy"
}

has_some() {
    (($(twillfs status --json "$copy" | jq '.receiving.received_bytes // 0') > 4 << 20))
}

names_on_copy() {
    twillfs snapshot list --json "$copy" | jq -r 'map(.name) | join(" ")'
}

pulling() {
    echo "A pull is cut half way, and the source prunes meanwhile."
    head --bytes 16M /dev/urandom >"$mnt/pulled"
    twillfs snapshot create "$mnt" 2020-01-01T00-00-00Z
    pull_with pull_key "$mnt" --dry-run | grep -F 'would send 2020-01-01T00-00-00Z (about 16.0 MiB)'
    refuses 3 pull_with pull_key "$mnt" --limit 3M &
    local copying=$!
    eventually has_some
    kill_server 0
    wait "$copying"
    start_sshd
    twillfs snapshot create "$mnt" 2020-01-02T00-00-00Z
    twillfs snapshot prune "$mnt" --keep-last 1 | grep -F 'replication builds on it'
    # The key names the pool, whatever the replica asks for.
    pull_with pull_key /nowhere --lock 1d | tee said
    (($(grep -oP 'sent 2020-01-01T00-00-00Z \(\K[0-9]+' said) <= 12))
    cmp "$mnt/pulled" "$copy/pulled"
    refuses 3 twillfs snapshot delete "$copy" 2020-01-02T00-00-00Z
    [[ $(twillfs status --json "$mnt" | jq -r '.replicas | map(.snapshot) | join(" ")') == 2020-01-02T00-00-00Z ]]

    echo "That key does nothing else."
    refuses 3 far pull_key twillfs snapshot delete "$mnt" unrelated </dev/null
    refuses 3 far pull_key touch "$work/planted" </dev/null
    twillfs send "$copy" one >stream
    refuses 3 far pull_key twillfs receive --rollback "$mnt" <stream
    [[ ! -e planted && -d $mnt/.snapshots/unrelated && ! -e $mnt/.snapshots/one ]]
}

failing() {
    echo "Each failure has its own message."
    fails_with 'refused the key' replicate_with unknown_key "$copy"
    fails_with 'refused the key' pull_with unknown_key "$mnt"
    fails_with 'no pool is mounted' replicate_with free_key "$work"
    fails_with 'no pool is mounted' pull_with free_key "$work"
    mv /usr/bin/twillfs /usr/bin/twillfs.away
    fails_with 'not installed there' replicate_with free_key "$copy"
    mv /usr/bin/twillfs.away /usr/bin/twillfs

    echo "The network goes, and tells nobody."
    head --bytes 16M /dev/urandom >"$mnt/stalled"
    twillfs snapshot create "$mnt" stalled
    fails_with 'the link is dead' replicate_with free_key "$copy" --limit 3M --timeout 3s &
    local copying=$!
    eventually has_some
    ip link set lo down
    wait "$copying"
    ip link set lo up
    twillfs receive --abort "$copy"
}

over_ssh() {
    set_up_both
    make_sample /usr/include
    copy_tree "$sample" "$mnt/tree"
    twillfs snapshot create "$mnt" one
    replicate_with free_key "$copy"
    same_tree "$sample" "$copy/.snapshots/one/tree"

    echo "The server dies half way."
    head --bytes 40M /dev/urandom >"$mnt/large"
    twillfs snapshot create "$mnt" two
    refuses 3 replicate_with backup_key "$copy" --limit 4M &
    local copying=$!
    eventually has_some
    kill_server 0
    wait "$copying"
    [[ $(names_on_copy) == one ]]
    start_sshd
    replicate_with backup_key "$copy" | tee said
    (($(grep -oP 'sent two \(\K[0-9]+' said) <= 36))
    cmp "$mnt/large" "$copy/large"

    echo "The source is broken into."
    refuses 3 far backup_key twillfs snapshot delete "$work/backup" one </dev/null
    refuses 3 far backup_key touch "$work/planted" </dev/null
    [[ ! -e planted ]]
    rm -r "${mnt:?}"/*
    twillfs snapshot create "$mnt" wiped
    # The key names the pool, whatever the sender asks for.
    twillfs send "$mnt" wiped --since two | far backup_key twillfs receive "$mnt"
    prints_nothing ls "$copy"
    twillfs snapshot delete "$mnt" one two wiped
    twillfs snapshot create "$mnt" unrelated
    replicate_with backup_key /nowhere
    [[ $(names_on_copy) == 'one two wiped unrelated' ]]
    refuses 3 twillfs snapshot delete "$copy" two
    same_tree "$sample" "$copy/.snapshots/two/tree"

    pulling
    failing

    twillfs scrub "$copy"
    twillfs unmount "$copy"
    kill_server 0
    finish_pool healthy
}

suite() {
    # The port is then ours, and out of everybody's reach.
    unpack_sshd
    exec unshare --net "$here/case" replicate "$work" over_ssh
}
