# shellcheck shell=bash disable=SC2154
# The storm of tests/storm, on this kernel or in a guest; or on 0.2.0, whose faults it must find.

# shellcheck source=tests/outside/guest/machine.sh
source "$here/guest/machine.sh"

# storm PROGRAM [FLAG...]
storm() {
    local directory
    directory=$(mktemp -d "$work/storm.XXXXXX")
    chmod 755 "$directory"
    /usr/bin/python3 -B "$checkout/tests/storm/main.py" "$1" "$directory" --seed "$TWILLFS_SEED" \
        --seconds $((60 * TWILLFS_EFFORT)) "${@:2}"
}

storm_today() {
    storm "$TWILLFS"
}

# finds FAULT FLAG...: a race may show another of that release's faults first.
finds() {
    for _ in {1..20}; do
        refuses 1 storm "$TWILLFS_0_2" "${@:2}" --seconds 300 >/dev/null 2>found
        tail -n 1 found
        if grep -q "^found $1" found; then return; fi
    done
    fail "the storm does not find: $1"
}

suite() {
    case $1 in
    here) storm_today ;;
    release-0.2)
        finds 'refused bytes' --only fill
        finds 'old size' --only replicate --root-looks
        finds secret --only replicate
        finds 'short listing' --only restore
        ;;
    *)
        # shellcheck disable=SC2034
        guest_processors=(-smp 2)
        make_guest "$1" 0
        cp -a "$checkout/tests/storm" "files$guest_checkout/tests"
        in_guest storm_today
        ;;
    esac
}
