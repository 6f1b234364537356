/* Preloaded into a server, this records all that it does to the files under $DISK_FOLDER, in
 * $DISK_TRACE, and fails flushes on request. tests/support/disk.py reads the record. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

static const char *folder;
static int trace = -1;

__attribute__((constructor)) static void begin(void) {
    folder = getenv("DISK_FOLDER");
    trace = open(getenv("DISK_TRACE"), O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600);
}

/* The rest of a path that is the folder or lies in it, or else NULL. */
static const char *inside(const char *path) {
    size_t length = folder ? strlen(folder) : 0;
    if (!folder || strncmp(path, folder, length)) return NULL;
    return path[length] == '/' ? path + length + 1 : path[length] ? NULL : "";
}

static const char *name_of(int descriptor, char *path) {
    char link[32];
    snprintf(link, sizeof link, "/proc/self/fd/%d", descriptor);
    ssize_t length = readlink(link, path, 4095);
    path[length < 0 ? 0 : length] = 0;
    return inside(path);
}

static void record(int64_t kind, const char *name, int64_t place, const void *data, int64_t size) {
    if (!name) return;
    int64_t head[] = {kind, strlen(name), place, size};
    struct iovec parts[] = {{head, sizeof head}, {(void *)name, head[1]}, {(void *)data, size}};
    if (writev(trace, parts, 3) != (ssize_t)sizeof head + head[1] + size) abort();
}

static ssize_t wrote(ssize_t count, int descriptor, const void *data, int64_t place) {
    char path[4096];
    if (count > 0) record('w', name_of(descriptor, path), place, data, count);
    return count;
}

static int truncated(int failed, int descriptor, int64_t length) {
    char path[4096];
    if (!failed) record('t', name_of(descriptor, path), length, NULL, 0);
    return failed;
}

/* Takes the last byte off the file $DISK_FAULTS, and says whether it was a "!". */
static int is_doomed(void) {
    char last = 0;
    int faults = open(getenv("DISK_FAULTS"), O_RDWR);
    off_t length = faults < 0 ? 0 : lseek(faults, 0, SEEK_END);
    if (length && (pread(faults, &last, 1, length - 1) != 1 || ftruncate(faults, length - 1))) abort();
    if (faults >= 0) close(faults);
    return last == '!';
}

/* The real disk need not be waited for. */
static int flush(int (*real)(int), int descriptor) {
    char path[4096];
    const char *name = name_of(descriptor, path);
    if (!name) return real(descriptor);
    if (is_doomed()) {
        errno = EIO;
        return -1;
    }
    record('f', name, 0, NULL, 0);
    return 0;
}

ssize_t pwrite(int d, const void *data, size_t size, off_t place) {
    return wrote(REAL(pwrite)(d, data, size, place), d, data, place);
}
ssize_t pwrite64(int d, const void *data, size_t size, off64_t place) {
    return wrote(REAL(pwrite64)(d, data, size, place), d, data, place);
}
ssize_t write(int d, const void *data, size_t size) {
    int earlier = errno;
    off_t place = lseek(d, 0, SEEK_CUR);
    errno = earlier;
    ssize_t count = REAL(write)(d, data, size);
    return place < 0 ? count : wrote(count, d, data, place);
}
int ftruncate(int d, off_t length) { return truncated(REAL(ftruncate)(d, length), d, length); }
int ftruncate64(int d, off64_t length) { return truncated(REAL(ftruncate64)(d, length), d, length); }
int fsync(int d) { return flush(REAL(fsync), d); }
int fdatasync(int d) { return flush(REAL(fdatasync), d); }

int unlink(const char *path) {
    int failed = REAL(unlink)(path);
    if (!failed) record('u', inside(path), 0, NULL, 0);
    return failed;
}
