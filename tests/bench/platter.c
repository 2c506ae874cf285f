// A FUSE file that answers as late as a hard disk would. A loop device on it is such a disk.
//
// Usage: platter IMAGE COUNTS FILE. It serves IMAGE on FILE until that is unmounted, and keeps a
// `struct counts` up to date in COUNTS. docs/performance.md describes the model.

#define _GNU_SOURCE
#define FUSE_USE_VERSION 34
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <fuse_lowlevel.h>
#include <stdint.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <time.h>
#include <unistd.h>

enum {
    BYTES_PER_MICROSECOND = 150,
    READ_SEEK_NS = 8000000,
    // The cache is written in disk order, so its seeks are short.
    WRITE_SEEK_NS = 4000000,
    // A full cache takes the next write a little before the arm is free, so the arm never waits.
    WRITE_LEAD_NS = 2000000,
    DIRTY_LIMIT_BYTES = 32 << 20,
    DIRTY_LIMIT_SPANS = 2048,
    STREAM_COUNT = 8,
    STREAM_BYTES = 2 << 20,
    LOOK_AHEAD_BYTES = 256 << 10,
    NICENESS = -15,
};

struct span {
    int64_t from, to;
};

// media.py reads these.
static struct counts {
    int64_t busy_ns, seeks, flushes, read_bytes, written_bytes;
} *counts;

static int image;

// The arm is booked ahead of the clock: it will be at `position` at the time `free_ns`.
static struct {
    int64_t position, free_ns;
} arm;

// Writes that were acknowledged and are not on the platter yet.
static struct {
    struct span spans[DIRTY_LIMIT_SPANS];
    int count;
    int64_t bytes;
} dirty;

// The stretches that the read buffer holds. A new one replaces the oldest.
static struct {
    struct span spans[STREAM_COUNT];
    int oldest;
} streams;

static int64_t clock_ns(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * INT64_C(1000000000) + time.tv_nsec;
}

static void wait_for_arm(int64_t lead_ns) {
    int64_t until_ns = arm.free_ns - lead_ns;
    struct timespec until = {.tv_sec = until_ns / 1000000000, .tv_nsec = until_ns % 1000000000};
    while (clock_ns() < until_ns) clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &until, NULL);
}

static int64_t transfer_ns(int64_t bytes) {
    return bytes * 1000 / BYTES_PER_MICROSECOND;
}

// Letting a short gap pass under the head is quicker than a seek.
static void book_arm(int64_t from, int64_t to, int64_t seek_ns) {
    int64_t cost_ns = transfer_ns(from - arm.position);
    if (from < arm.position || cost_ns >= seek_ns) {
        cost_ns = seek_ns;
        counts->seeks++;
    }
    cost_ns += transfer_ns(to - from);
    counts->busy_ns += cost_ns;
    arm.free_ns += cost_ns;
    arm.position = to;
}

// The arm sweeps upward, and starts again from the bottom.
static void clean_next_span(void) {
    struct span *ahead = NULL, *lowest = dirty.spans;
    for (struct span *span = dirty.spans; span < dirty.spans + dirty.count; span++) {
        if (span->from < lowest->from) lowest = span;
        if (span->from >= arm.position && (!ahead || span->from < ahead->from)) ahead = span;
    }
    struct span *next = ahead ? ahead : lowest;
    book_arm(next->from, next->to, WRITE_SEEK_NS);
    dirty.bytes -= next->to - next->from;
    *next = dirty.spans[--dirty.count];
}

// Does what the disk would have done since the last request.
static void use_idle_time(void) {
    int64_t now_ns = clock_ns();
    while (arm.free_ns < now_ns) {
        if (dirty.count > 0) clean_next_span();
        else arm.free_ns = now_ns;
    }
}

static struct span *stream_at(int64_t offset) {
    for (int index = STREAM_COUNT - 1; index >= 0; index--) {
        struct span *stream = &streams.spans[index];
        if (stream->to > 0 && offset >= stream->from && offset <= stream->to) return stream;
    }
    struct span *stream = &streams.spans[streams.oldest];
    streams.oldest = (streams.oldest + 1) % STREAM_COUNT;
    stream->from = stream->to = offset;
    return stream;
}

static void extend_stream(struct span *stream, int64_t to) {
    book_arm(stream->to, to, READ_SEEK_NS);
    stream->to = to;
    if (stream->from < to - STREAM_BYTES) stream->from = to - STREAM_BYTES;
}

static void serve_read(fuse_req_t request, fuse_ino_t inode, size_t size, off_t offset,
                       struct fuse_file_info *file) {
    use_idle_time();
    int64_t end = offset + size;
    struct span *stream = stream_at(offset);
    if (stream->to < end) {
        extend_stream(stream, end);
        wait_for_arm(0);
    }
    if (dirty.count == 0 && arm.position == stream->to && stream->to < end + LOOK_AHEAD_BYTES) {
        extend_stream(stream, end + LOOK_AHEAD_BYTES);
    }
    counts->read_bytes += size;

    static char bytes[1 << 20];
    ssize_t length = size <= sizeof bytes ? pread(image, bytes, size, offset) : -1;
    if (length < 0) fuse_reply_err(request, EIO);
    else fuse_reply_buf(request, bytes, length);
}

static int cache_is_full(void) {
    return dirty.count == DIRTY_LIMIT_SPANS || dirty.bytes >= DIRTY_LIMIT_BYTES;
}

static void serve_write(fuse_req_t request, fuse_ino_t inode, const char *bytes, size_t size,
                        off_t offset, struct fuse_file_info *file) {
    use_idle_time();
    if (cache_is_full()) {
        do clean_next_span();
        while (cache_is_full());
        wait_for_arm(WRITE_LEAD_NS);
    }
    dirty.spans[dirty.count++] = (struct span){.from = offset, .to = offset + size};
    dirty.bytes += size;
    counts->written_bytes += size;

    ssize_t length = pwrite(image, bytes, size, offset);
    if (length < 0) fuse_reply_err(request, errno);
    else fuse_reply_write(request, length);
}

static void serve_flush(fuse_req_t request, fuse_ino_t inode, int data_only,
                        struct fuse_file_info *file) {
    use_idle_time();
    while (dirty.count > 0) clean_next_span();
    wait_for_arm(0);
    counts->flushes++;
    fuse_reply_err(request, 0);
}

// Zeroing is free, which only `mkfs` gains from.
static void serve_zeroing(fuse_req_t request, fuse_ino_t inode, int mode, off_t offset,
                          off_t length, struct fuse_file_info *file) {
    int failed = fallocate(image, FALLOC_FL_KEEP_SIZE | FALLOC_FL_PUNCH_HOLE, offset, length);
    fuse_reply_err(request, failed ? errno : 0);
}

static void serve_attributes(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *file) {
    struct stat attributes;
    if (fstat(image, &attributes) < 0) fuse_reply_err(request, errno);
    else fuse_reply_attr(request, &attributes, 3600);
}

static void serve_open(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *file) {
    // The page cache would answer in the disk's place.
    file->direct_io = 1;
    fuse_reply_open(request, file);
}

// A real disk does not wait for a processor. The kernel may share time out by session first.
static void raise_priority(void) {
    setpriority(PRIO_PROCESS, 0, NICENESS);
    int session = open("/proc/self/autogroup", O_WRONLY);
    if (session >= 0) dprintf(session, "%d", NICENESS);
}

int main(int argc, char **argv) {
    if (argc != 4) errx(2, "usage: platter IMAGE COUNTS FILE");
    if ((image = open(argv[1], O_RDWR)) < 0) err(1, "%s", argv[1]);
    int shared = open(argv[2], O_RDWR | O_CREAT | O_TRUNC, 0644);
    if (shared < 0 || ftruncate(shared, sizeof *counts) < 0) err(1, "%s", argv[2]);
    counts = mmap(NULL, sizeof *counts, PROT_READ | PROT_WRITE, MAP_SHARED, shared, 0);
    if (counts == MAP_FAILED) err(1, "%s", argv[2]);

    static const struct fuse_lowlevel_ops handlers = {
        .open = serve_open,
        .getattr = serve_attributes,
        .read = serve_read,
        .write = serve_write,
        .fsync = serve_flush,
        .fallocate = serve_zeroing,
    };
    struct fuse_args no_options = FUSE_ARGS_INIT(1, argv);
    struct fuse_session *session = fuse_session_new(&no_options, &handlers, sizeof handlers, NULL);
    if (!session || fuse_session_mount(session, argv[3]) != 0) errx(1, "cannot mount %s", argv[3]);
    fuse_daemonize(0);
    raise_priority();
    return fuse_session_loop(session) != 0;
}
