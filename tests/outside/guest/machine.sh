# shellcheck shell=bash disable=SC2154
# Boots Debian's kernel under QEMU, emulated and with no network, to run a function of the suite.

# shellcheck source=tests/outside/unpack.sh
source "$here/unpack.sh"

# For `eventually`: each look is costly under emulation.
# shellcheck disable=SC2034
patience_seconds=120 poll_seconds=0.5
large=$sample/awkward/large
# One, whose clock counts instructions, so that a busy host sets off none of the guest's timeouts.
guest_processors=(-icount shift=0)
guest_checkout=/usr/local/share/twillfs
guest_step=$guest_checkout/tests/outside/guest/step

# make_guest KERNEL DISK_COUNT [LAYER]: the disks are d0.image and so on, with ext4 labelled alike.
make_guest() {
    local number
    guest_kernel=$unpacked/linux-$1
    guest_layers=("$work/files/usr" "$guest_kernel/usr" ${3:+"$unpacked/$3/usr"} /usr)
    for ((number = 0; number < $2; number++)); do
        truncate --size 512M "d$number.image"
        mkfs.ext4 -q -L "d$number" "d$number.image"
    done
    make_sample /usr/include/linux ext4
    # Emulation is slow, so the two largest files shrink.
    mv "$sample/awkward/size-33554433" "$large"
    truncate --size 6291457 "$large"
    fallocate --collapse-range --length 32M "$sample/awkward/sparse"
    truncate --size 3M "$sample/awkward/sparse"
    umount "$sample"
    install -D "$TWILLFS" files/usr/local/bin/twillfs
    mkdir -p "files$guest_checkout/tests"
    cp -a "$here" "files$guest_checkout/tests"

    mkdir -p initramfs/{bin,etc,layers,modules,root}
    cp "$guest_kernel/bin/busybox" initramfs/bin
    ln -s busybox initramfs/bin/sh
    cp "$here/guest/init" initramfs
    printf 'layer%s\n' "${!guest_layers[@]}" >initramfs/layers/order
    add_boot_modules virtio_pci virtio_blk 9pnet_virtio 9p overlay
    make_etc initramfs/etc
    if [[ -n ${3:-} ]]; then cp -a "$unpacked/$3/etc" initramfs; fi
}

add_boot_modules() {
    local modules=("$guest_kernel"/lib/modules/*) path name
    modprobe --dirname "$guest_kernel" --set-version "${modules[0]##*/}" --config /dev/null \
        --show-depends --all "$@" | awk '$1 == "insmod" && !seen[$2]++ { print $2 }' >boot-modules
    while read -r path; do
        name=$(basename "$path" .xz)
        xz --decompress --force --stdout "$path" >"initramfs/modules/$name"
        echo "$name" >>initramfs/modules/order
    done <boot-modules
}

# None of the host's accounts, mounts or services.
make_etc() {
    cp -a /etc/{alternatives,ld.so.cache,os-release} "$1"
    cp /usr/share/base-passwd/passwd.master "$1/passwd"
    cp /usr/share/base-passwd/group.master "$1/group"
    if [[ -e /etc/netconfig ]]; then cp /etc/netconfig "$1"; fi
    ln -s /proc/self/mounts "$1/mtab"
    echo guest >"$1/hostname"
    echo '127.0.0.1 localhost guest' >"$1/hosts"
    printf '%s\n' 'tcp 6 TCP' 'udp 17 UDP' >"$1/protocols"
    printf '%s\n' 'sunrpc 111/'{tcp,udp}' portmapper' 'nfs 2049/'{tcp,udp} >"$1/services"
}

# boot_guest FUNCTION INIT...: runs INIT with the disks that are here, until the guest powers off or
# reboots. FUNCTION must have succeeded by then. The console is kept in the file `console`.
boot_guest() {
    local devices=() index image
    for index in "${!guest_layers[@]}"; do
        devices+=(-virtfs "local,path=${guest_layers[index]//,/,,},mount_tag=layer$index,security_model=none,readonly=on,multidevs=remap")
    done
    for image in sample.image d?.image; do
        [[ -e $image ]] || continue
        devices+=(-drive "file=$image,format=raw,if=virtio,cache=unsafe")
    done
    (cd initramfs && find . | cpio --quiet --create --format newc) >initramfs.cpio
    # With no random addresses, a library is translated once and not for each process.
    # The timer check fails when the host is busy.
    # With a thread for each processor, one can run kernel code that the other is patching, and oops.
    qemu-system-x86_64 -accel tcg,thread=single "${guest_processors[@]}" -m 1536 -nodefaults -nic none -display none -no-reboot \
        -serial stdio "${devices[@]}" -kernel "$guest_kernel"/boot/vmlinuz-* -initrd initramfs.cpio \
        -append "console=ttyS0 loglevel=4 oops=panic panic=-1 no_timer_check mitigations=off norandmaps cryptomgr.notests \
            TWILLFS_SEED=$TWILLFS_SEED TWILLFS_EFFORT=$TWILLFS_EFFORT -- ${*:2}" </dev/null |
        sed --unbuffered 's/\r//g; s/\x1b\[[0-9;]*[a-zA-Z]//g' | tee console
    grep -q "guest: Linux ${guest_kernel##*-}\." console || fail "the guest did not start on that kernel"
    grep -q "guest: $1 ended with status 0$" console || fail "$1 failed in the guest"
}

# in_guest FUNCTION: with nothing else running.
in_guest() {
    boot_guest "$1" "$guest_step" "$case_name" "$1"
}

# Inside the guest: the tree that the host made.
mount_sample() {
    mkdir "$sample"
    mount -t ext4 -o ro /dev/vda "$sample"
}

# Inside the guest: mount_disk NUMBER [DIRECTORY]
mount_disk() {
    local directory=${2:-${disks[$1]}} letters=({b..z})
    mkdir -p "$directory"
    mount -t ext4 "/dev/vd${letters[$1]}" "$directory"
}

# Inside the guest: a pool on its six disks.
create_guest_pool() {
    local number
    for number in "${!disks[@]}"; do mount_disk "$number"; done
    mkdir "$mnt"
    twillfs create "${disks[@]}"
}
