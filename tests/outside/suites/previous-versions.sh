# shellcheck shell=bash disable=SC2154
# Samba offers a pool's snapshots as "Previous Versions", with the manual's share, on a network of its own.

# shellcheck source=tests/outside/unpack.sh
source "$here/unpack.sh"

configure_samba() {
    local place
    mkdir samba
    {
        printf '%s\n' '[global]' 'interfaces = 127.0.0.1' 'bind interfaces only = yes' 'smb ports = 445' \
            'load printers = no' 'map to guest = Bad User' 'guest ok = yes' "log file = $work/samba/log"
        for place in {private,ncalrpc}' dir' {lock,state,cache,pid}' directory'; do echo "$place = $work/samba"; done
        manual_example snapshots.md shadow_copy2 | sed "s#/srv/backup#$mnt#"
    } >smb.conf
}

is_listening() {
    [[ -n $(ss --no-header --listening --tcp sport 445) ]]
}

client() {
    smbclient --no-pass --configfile=smb.conf //127.0.0.1/backup --command "$1"
}

# Takes a snapshot with a default name, and prints what a client calls it.
take() {
    twillfs snapshot create "$mnt" | sed -E 's/(.*)-(.*)-(.*)T(.*)-(.*)-(.*)Z/@GMT-\1.\2.\3-\4.\5.\6/'
}

# holds PATH TEXT
holds() {
    [[ $(client "get $1 -") == *"$2"* ]] || fail "$1 does not hold '$2'"
}

serve() {
    local first second
    # The names are in UTC wherever the server is.
    export TZ=XXX-9
    ip link set lo up
    start_pool healthy
    install -d -o nobody "$mnt"/share{,/folder}
    configure_samba
    # With the server goes its PID namespace, and so every child that could keep the pool busy.
    unshare --pid --fork --kill-child smbd --foreground --configfile=smb.conf --debug-stdout </dev/null &
    local server_pid=$!
    eventually is_listening

    echo 'first draft' >draft
    client 'put draft folder/report; put draft folder/doomed'
    first=$(take)
    echo 'second draft' >draft
    client 'put draft folder/report; del folder/doomed'
    second=$(take)
    twillfs snapshot create "$mnt" named
    echo 'third draft' >draft
    client 'put draft folder/report'

    client 'allinfo folder/report' | tee information
    diff <(grep '^@GMT' information) <(printf '%s\n' "$second" "$first")
    holds folder/report 'third draft'
    holds "$second/folder/report" 'second draft'
    holds "$first/folder/report" 'first draft'
    holds "$first/folder/doomed" 'first draft'
    client "ls $first/folder/*" | tee listing
    grep -q doomed listing
    refuses 1 client "get $second/folder/doomed -"
    refuses 1 client "put draft $first/folder/report"
    holds "$first/folder/report" 'first draft'

    twillfs snapshot delete "$mnt" "$(twillfs snapshot list --json "$mnt" | jq -r '.[0].name')"
    client 'allinfo folder/report' | tee information
    diff <(grep '^@GMT' information) <(echo "$second")

    kill -KILL "$(ps --ppid "$server_pid" -o pid= | tr -d ' ')"
    wait "$server_pid" || true
    finish_pool healthy
}

suite() {
    mount -t overlay -o "lowerdir=$unpacked/samba/usr:/usr" overlay /usr
    mount -t tmpfs run /run
    unshare --net "$here/case" "$case_name" "$work" serve
}
