# shellcheck shell=bash disable=SC2154
# The alert rules and the metrics, as Prometheus's own tool judges them, and the manual's way to collect those.

# shellcheck source=tests/outside/unpack.sh
source "$here/unpack.sh"

rules=$checkout/mount-helpers/prometheus/twillfs.rules.yml
metrics=/var/lib/prometheus/node-exporter/twillfs.prom

promtool() {
    "$unpacked/prometheus/usr/bin/promtool" "$@"
}

# Runs the command of the manual's line for cron.
collect() {
    sh -c "$(manual_example monitoring.md twillfs.prom | cut -d ' ' -f 7-)"
    promtool check metrics <"$metrics"
}

suite() {
    local name
    promtool check rules "$rules"
    promtool test rules "$here"/alerts/*.yml
    # Each alert is tested.
    while read -r name; do
        grep -qF "alertname=\"$name\"" "$here"/alerts/*.yml || fail "$name has no test"
    done < <(sed -n 's/.*- alert: //p' "$rules")

    install_privately
    cmp "$rules" /usr/local/share/twillfs/twillfs.rules.yml
    make_private /var/lib
    mkdir -p "${metrics%/*}"
    start_pool healthy
    make_disk spare ext4
    twillfs add --spare "$mnt" spare
    twillfs snapshot create "$mnt"
    twillfs scrub "$mnt"
    mkdir replica replica{0,1}
    twillfs create --parity 1 replica{0,1}
    twillfs mount replica{0,1} replica
    twillfs replicate "$mnt" replica
    twillfs offline "$mnt" "${disks[0]}"
    collect
    # The rules ask for nothing that a real pool lacks.
    while read -r name; do
        grep -q "^$name{" "$metrics" || fail "there is no $name"
    done < <(grep -o 'twillfs_[a-z_]*' "$rules")

    kill -KILL "$daemon_pid"
    refuses 137 wait "$daemon_pid"
    collect
    grep -xF "twillfs_up{pool=\"\",mountpoint=\"$mnt\"} 0" "$metrics"
}
