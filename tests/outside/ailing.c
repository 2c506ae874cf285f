// A FUSE file that fails as a hard disk does. A loop device on it is such a disk.
//
// Usage: ailing IMAGE FILE. It serves IMAGE on FILE until that is unmounted, one request at a time.
// FILE's extended attributes, which are numbers, do it harm and tell what came of that:
//
//   user.spoil     set to "SKIP STRIDE COUNT": sectors go bad, among those that are a line of digits
//   user.delay_ms  set: how long it takes to fail a sector
//   user.pause_ms  set: the next read or write waits this long, as for a reset of the link
//   user.bad       get: how many sectors are bad. Writing one makes it good
//   user.failures  get: how many reads have met one since the last spoiling

#define _GNU_SOURCE
#define FUSE_USE_VERSION 34
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <fuse_lowlevel.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum { SECTOR_BYTES = 4096, MOST_BAD = 4096, LONGEST_READ_BYTES = 4 << 20 };

static int image;
static off_t bad[MOST_BAD];
static int bad_count;
static long failures, delay_ms, pause_ms;

static void rest(long milliseconds) {
    struct timespec time = {milliseconds / 1000, milliseconds % 1000 * 1000000};
    if (milliseconds > 0) nanosleep(&time, NULL);
}

static void sit_out_pause(void) {
    rest(pause_ms);
    pause_ms = 0;
}

static bool is_line_of_digits(off_t offset) {
    char sector[SECTOR_BYTES + 1] = {0};
    return pread(image, sector, SECTOR_BYTES, offset) == SECTOR_BYTES &&
           strspn(sector, "0123456789") == SECTOR_BYTES - 1;
}

// Looking for the contents works the same whatever the filesystem's layout.
static void spoil(long skip, long stride, long count) {
    long seen = 0;
    bad_count = failures = 0;
    for (off_t offset = 0; bad_count < count && bad_count < MOST_BAD; offset += SECTOR_BYTES) {
        if ((offset = lseek(image, offset, SEEK_DATA)) < 0) return;
        if (!is_line_of_digits(offset)) continue;
        if (seen >= skip && (seen - skip) % stride == 0) bad[bad_count++] = offset;
        seen++;
    }
}

static void on_getattr(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *file) {
    struct stat status;
    if (fstat(image, &status)) err(1, "fstat");
    fuse_reply_attr(request, &status, 3600);
}

static void on_open(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *file) {
    file->direct_io = 1;
    fuse_reply_open(request, file);
}

// A short answer makes the loop device ask for the rest, so the sectors before a bad one do arrive.
static void on_read(fuse_req_t request, fuse_ino_t inode, size_t size, off_t offset,
                    struct fuse_file_info *file) {
    static char buffer[LONGEST_READ_BYTES];
    sit_out_pause();
    off_t end = offset + (size < sizeof buffer ? size : sizeof buffer);
    for (int index = 0; index < bad_count; index++) {
        if (bad[index] + SECTOR_BYTES > offset && bad[index] < end) end = bad[index];
    }
    if (end <= offset) {
        failures++;
        rest(delay_ms);
        fuse_reply_err(request, EIO);
        return;
    }
    ssize_t found = pread(image, buffer, end - offset, offset);
    if (found < 0) err(1, "pread");
    fuse_reply_buf(request, buffer, found);
}

static void on_write(fuse_req_t request, fuse_ino_t inode, const char *bytes, size_t size,
                     off_t offset, struct fuse_file_info *file) {
    sit_out_pause();
    for (int index = bad_count - 1; index >= 0; index--) {
        if (bad[index] >= offset && bad[index] + SECTOR_BYTES <= offset + (off_t)size) {
            bad[index] = bad[--bad_count];
        }
    }
    if (pwrite(image, bytes, size, offset) != (ssize_t)size) err(1, "pwrite");
    fuse_reply_write(request, size);
}

static void on_fallocate(fuse_req_t request, fuse_ino_t inode, int mode, off_t offset, off_t length,
                         struct fuse_file_info *file) {
    int flags = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE;
    fuse_reply_err(request, fallocate(image, flags, offset, length) ? errno : 0);
}

static void on_setxattr(fuse_req_t request, fuse_ino_t inode, const char *name, const char *value,
                        size_t size, int flags) {
    char text[64];
    long numbers[3];
    snprintf(text, sizeof text, "%.*s", (int)size, value);
    int count = sscanf(text, "%ld %ld %ld", &numbers[0], &numbers[1], &numbers[2]), error = 0;
    if (count == 3 && numbers[1] > 0 && !strcmp(name, "user.spoil")) {
        spoil(numbers[0], numbers[1], numbers[2]);
    } else if (count == 1 && !strcmp(name, "user.delay_ms")) {
        delay_ms = numbers[0];
    } else if (count == 1 && !strcmp(name, "user.pause_ms")) {
        pause_ms = numbers[0];
    } else {
        error = EINVAL;
    }
    fuse_reply_err(request, error);
}

static void on_getxattr(fuse_req_t request, fuse_ino_t inode, const char *name, size_t size) {
    char text[24];
    bool wants_bad = !strcmp(name, "user.bad");
    size_t length = sprintf(text, "%ld", wants_bad ? bad_count : failures);
    if (!wants_bad && strcmp(name, "user.failures")) {
        fuse_reply_err(request, ENODATA);
    } else if (size == 0) {
        fuse_reply_xattr(request, length);
    } else {
        fuse_reply_buf(request, text, length);
    }
}

int main(int count, char **arguments) {
    if (count != 3) errx(2, "usage: ailing IMAGE FILE");
    if ((image = open(arguments[1], O_RDWR)) < 0) err(1, "%s", arguments[1]);
    const struct fuse_lowlevel_ops operations = {
        .getattr = on_getattr,
        .open = on_open,
        .read = on_read,
        .write = on_write,
        .fallocate = on_fallocate,
        .setxattr = on_setxattr,
        .getxattr = on_getxattr,
    };
    struct fuse_args options = FUSE_ARGS_INIT(1, arguments);
    struct fuse_session *session = fuse_session_new(&options, &operations, sizeof operations, NULL);
    if (!session || fuse_session_mount(session, arguments[2]) || fuse_daemonize(0)) return 1;
    return fuse_session_loop(session) != 0;
}
