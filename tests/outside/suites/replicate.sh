# shellcheck shell=bash disable=SC2154,SC2034
# `replicate` through a real sshd on loopback: with the manual's key that may only receive, with a
# key that may do anything, and with a server that is killed half way.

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
    for key in host_key free_key backup_key; do ssh-keygen -q -t ed25519 -N '' -f "$key"; done
    echo "twillfs-test $(<host_key.pub)" >known_hosts
    # The manual's own line, for this pool and this key.
    grep '^restrict,command=' "$checkout/docs/replication.md" |
        sed "s|/mnt/copy|$work/backup|; s|ssh-ed25519 .*|$(<backup_key.pub)|" >authorized_keys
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
