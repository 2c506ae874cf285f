# shellcheck shell=bash
# The sample tree, its comparison, and the tools that several suites run.

sample=${work:?}/sample
export RESTIC_REPOSITORY=$work/mnt/restic RESTIC_PASSWORD=test RESTIC_CACHE_DIR=$work/restic-cache
export BORG_REPO=$work/mnt/borg BORG_BASE_DIR=$work/borg-home

# make_sample [REAL_TREE [DISK_TYPE]]: real files, beside everything awkward that a backup has to keep.
make_sample() {
    make_disk "$sample" "${2:-tmpfs}"
    cp -a "${1:-/usr/include/linux}" "$sample/real"
    mkdir "$sample/awkward"
    (
        cd "$sample/awkward" || exit
        local size name
        for size in 0 1 4095 4096 4097 65537 1048576 33554433; do
            head -c "$size" /dev/urandom >"size-$size"
        done
        for name in 'two words' $'new\nline' $'not-utf8-\xff\xfe' 'naïve-日本語' "$(printf 'n%.0s' {1..255})"; do
            echo "$name" >"$name"
        done
        truncate --size 64M sparse
        echo island | dd of=sparse bs=1M seek=33 conv=notrunc status=none
        mkdir empty shared sticky
        ln size-4097 hard-link
        ln size-4097 shared/hard-link
        ln -s size-1 symlink
        ln -s /nowhere dangling
        mkfifo fifo
        mknod null c 1 3
        chown 1234:5678 size-4095
        chmod 6755 size-4095
        chmod 1777 sticky
        setfattr -n user.note -v kept size-4096 empty
        setfattr -n user.long -v "$(printf 'v%.0s' {1..2000})" size-1
        setfacl -m user:nobody:r-- size-65537
        setfacl -m default:user:nobody:rwx shared
        echo inherits >shared/heir
        touch -d '2001-02-03 04:05:06.123456789' size-0
    )
}

# Without the window of -1, rsync may leave a time that is right only to the second.
copy_tree() {
    rsync -aHAXS --modify-window=-1 "${@:3}" "$1/" "$2"
}

# Bytes, owners, modes, nanosecond times, hard links, ACLs and xattrs are all equal.
same_tree() {
    prints_nothing rsync -aHAX --checksum --modify-window=-1 --delete --dry-run --itemize-changes "$1/" "$2/"
}

# run_fsx OPERATIONS FILE [SEED]
run_fsx() {
    fsx -f "${here:?}/fsx.toml" -N "$1" -S "${3:-$TWILLFS_SEED}" -P "$work" "$2"
}
