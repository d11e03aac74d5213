/* The workers' loops, and the functions of api.h. */
#include "fast_path.h"

#include <errno.h>
#include <fcntl.h>
#include <math.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <time.h>
#include <unistd.h>

/* What a worker waits for. These are bits. */
enum source { SOCKET = 1, REDIS = 2, PYTHON = 4, WAKE = 8, STOP = 16 };

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

static bool watch(struct worker *worker, int fd, enum source source, u32 flags) {
    return !epoll_ctl(worker->epoll, EPOLL_CTL_ADD, fd, &(struct epoll_event){EPOLLIN | flags, {.u32 = source}});
}

static bool add_worker(struct fast_path *path, u32 index) {
    struct worker *worker = path->workers[index] = calloc(1, sizeof *worker);
    if (!worker)
        return false;
    pthread_mutex_init(&worker->lock, NULL);
    worker->path = path;
    worker->index = index;
    worker->redis = -1;
    port_open(worker);
    /* A datagram wakes only the first worker that waits, so the others sleep until that one is busy. */
    if ((worker->epoll = epoll_create1(EPOLL_CLOEXEC)) < 0 || !watch(worker, path->settings.udp, SOCKET, EPOLLEXCLUSIVE))
        return false;
    if (index)
        return watch(worker, path->stop, STOP, 0);
    return watch(worker, path->wake, WAKE, 0) && watch(worker, path->settings.python, PYTHON, 0);
}

void fast_path_free(struct fast_path *path) {
    for (u32 i = 0; i < MAX_THREADS && path->workers[i]; i++) {
        disconnect(path->workers[i]);
        close(path->workers[i]->epoll);
        free(path->workers[i]);
    }
    close(path->wake);
    close(path->stop);
    free(path);
}

struct fast_path *fast_path_new(const struct settings *settings) {
    struct fast_path *path = calloc(1, sizeof *path);
    if (!path)
        return NULL;
    path->settings = *settings;
    pthread_mutex_init(&path->queue.lock, NULL);
    path->wake = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    path->stop = eventfd(0, EFD_CLOEXEC);
    bool is_ready = path->wake >= 0 && path->stop >= 0;
    for (u32 i = 0; is_ready && i < settings->threads; i++)
        is_ready = add_worker(path, i);
    if (is_ready)
        return path;
    int error = errno;
    fast_path_free(path);
    errno = error;
    return NULL;
}

/* Waits up to so many milliseconds, and serves the socket and Redis. Returns the sources that were ready. */
static u32 take_turn(struct worker *worker, int milliseconds) {
    struct epoll_event events[4];
    u32 ready = 0;
    for (int count = epoll_wait(worker->epoll, events, 4, milliseconds); count > 0;)
        ready |= events[--count].data.u32;
    if (ready & (SOCKET | REDIS)) {
        double time = now();
        pthread_mutex_lock(&worker->lock);
        if (ready & REDIS)
            take_replies(worker, time);
        if (ready & SOCKET)
            take_requests(worker, time);
        pthread_mutex_unlock(&worker->lock);
    }
    if (ready & WAKE)
        eventfd_read(worker->path->wake, &(eventfd_t){0});
    return ready;
}

bool fast_path_serve(struct fast_path *path, double seconds, struct report *report) {
    double deadline = now() + seconds;
    report->lost = report->count = 0;
    if (queue_take(&path->queue, report))
        seconds = 0;
    for (;;) {
        u32 ready = take_turn(path->workers[0], (int)ceil(fmin(seconds, 3600) * 1000));
        if (queue_take(&path->queue, report) || ready & PYTHON || (seconds = deadline - now()) <= 0)
            return ready & PYTHON;
    }
}

void fast_path_work(struct fast_path *path, u32 index) {
    while (!(take_turn(path->workers[index], -1) & STOP))
        continue;
}

void fast_path_stop(struct fast_path *path) {
    eventfd_write(path->stop, 1);
}

bool fast_path_connect(struct fast_path *path, u32 index, int fd) {
    struct worker *worker = path->workers[index];
    pthread_mutex_lock(&worker->lock);
    disconnect(worker);
    note_connection(worker, false);
    if (fd >= 0 && (worker->redis = fcntl(fd, F_DUPFD_CLOEXEC, 0)) >= 0 && !watch(worker, worker->redis, REDIS, 0))
        disconnect(worker);
    bool is_connected = worker->redis >= 0;
    pthread_mutex_unlock(&worker->lock);
    return is_connected;
}

void fast_path_allow(struct fast_path *path, const u16 *buckets, u32 count, bool hash_tags) {
    u8 bitmap[BUCKETS / 8] = {0};
    for (u32 i = 0; i < count; i++)
        if (buckets[i] < BUCKETS)
            bitmap[buckets[i] / 8] |= 1 << buckets[i] % 8;
    for (u32 i = 0; i < path->settings.threads; i++) {
        struct worker *worker = path->workers[i];
        pthread_mutex_lock(&worker->lock);
        memcpy(worker->buckets, bitmap, sizeof worker->buckets);
        worker->hash_tags = hash_tags;
        worker->outdated = worker->count;
        pthread_mutex_unlock(&worker->lock);
    }
}

void fast_path_exclude(struct fast_path *path, const char *digest, bool is_excluded) {
    u8 *cell = path->excluded + filter_cell((const u8 *)digest);
    if (*cell < UINT8_MAX)
        __atomic_store_n(cell, is_excluded ? *cell + 1 : *cell - 1, __ATOMIC_SEQ_CST);
}

void fast_path_clear(struct fast_path *path) {
    /* A page that has only been read takes no memory. */
    for (u32 cell = 0; cell < FILTER_CELLS; cell++)
        if (path->excluded[cell])
            path->excluded[cell] = 0;
}

u32 fast_path_recent_key(struct fast_path *path, u32 index, const char *digest, char *key) {
    struct worker *worker = path->workers[index];
    const struct recent_key *recent = worker->recent + recent_place((const u8 *)digest);
    pthread_mutex_lock(&worker->lock);
    u32 length = recent->length;
    memcpy(key, recent->bytes, length);
    pthread_mutex_unlock(&worker->lock);
    return length;
}

struct counters fast_path_counters(struct fast_path *path, u32 index) {
    struct worker *worker = path->workers[index];
    pthread_mutex_lock(&worker->lock);
    struct counters counters = worker->counters;
    pthread_mutex_unlock(&worker->lock);
    return counters;
}

double fast_path_stall(struct fast_path *path, u32 index) {
    struct worker *worker = path->workers[index];
    pthread_mutex_lock(&worker->lock);
    double stall = worker->count ? now() - worker->progress : 0;
    pthread_mutex_unlock(&worker->lock);
    return stall;
}
