/* The fabric: its lock, its clock and the packet thread. */
#include "fabric.h"

#include <signal.h>
#include <time.h>

enum { MAX_EMITTED_BYTES = 64 << 20 };

/* Takes the fabric's lock. A waiter holds `gate`, so a busy packet thread cannot starve the control plane. */
void lock(struct fabric *fabric) {
    pthread_mutex_lock(&fabric->gate);
    pthread_mutex_lock(&fabric->lock);
    pthread_mutex_unlock(&fabric->gate);
}

void unlock(struct fabric *fabric) {
    pthread_mutex_unlock(&fabric->lock);
}

/* The time for which the machine was suspended counts too, since a program may end a lease by this clock.
 * Linux has a clock of its own for that. */
static u64 monotonic(void) {
    struct timespec time;
#ifdef CLOCK_BOOTTIME
    clock_gettime(CLOCK_BOOTTIME, &time);
#else
    clock_gettime(CLOCK_MONOTONIC, &time);
#endif
    return (u64)time.tv_sec * 1000000000 + (u64)time.tv_nsec;
}

static u64 next_event(const struct fabric *fabric) {
    return min_u64(fabric->next_due, fabric->next_release);
}

/* Sends the queued and the delayed frames that are due by `until`, the earliest first. */
void serve(struct fabric *fabric, u64 until) {
    while (next_event(fabric) <= until)
        if (fabric->next_due <= fabric->next_release)
            queues_release(fabric);
        else
            impairments_release(fabric);
}

/* Reads the clock, and sends overdue frames. */
static void catch_up(struct fabric *fabric) {
    fabric->now = fabric_now(fabric);
    serve(fabric, fabric->now);
}

/* Takes the lock before moving frames. */
void lock_for_frames(struct fabric *fabric) {
    lock(fabric);
    catch_up(fabric);
}

void unlock_after_frames(struct fabric *fabric) {
    serve(fabric, fabric->now);
    udp_flush(fabric);
    if (fabric->own_outbox)
        outbox_flush(fabric->own_outbox);
    if (fabric->running && next_event(fabric) != NEVER)
        poller_wake(fabric->poller);
    unlock(fabric);
}

static int milliseconds_to_sleep(const struct fabric *fabric) {
    if (next_event(fabric) == NEVER)
        return -1;
    u64 wait = saturated_difference_u64(next_event(fabric), fabric->now);
    return wait > 60000000000 ? 60000 : (int)((wait + 999999) / 1000000);
}

static void *packet_thread(void *argument) {
    struct fabric *fabric = argument;
    struct port *ready[BATCH];
    for (int count = 0;;) {
        lock(fabric);
        struct outbox *outbox = fabric->outbox = fabric->thread_outbox;
        catch_up(fabric);
        /* A port may have been detached since the wait. */
        for (int i = 0; i < count; i++)
            if (ready[i]->attachment == UDP)
                udp_receive(ready[i]);
            else if (ready[i]->attachment == RAW)
                raw_receive(ready[i]);
        udp_flush(fabric);
        bool stopping = fabric->stopping;
        int sleep = milliseconds_to_sleep(fabric);
        fabric->outbox = fabric->own_outbox;
        unlock(fabric);
        if (outbox)
            outbox_flush(outbox);
        if (stopping)
            return NULL;
        count = poller_wait(fabric->poller, sleep, ready);
    }
}

struct fabric *fabric_new(bool virtual_time, uint64_t seed) {
    struct fabric *fabric = calloc(1, sizeof *fabric);
    if (!fabric || (!virtual_time && !(fabric->poller = poller_new()))) {
        free(fabric);
        return NULL;
    }
    pthread_mutex_init(&fabric->gate, NULL);
    pthread_mutex_init(&fabric->lock, NULL);
    fabric->virtual_time = virtual_time;
    fabric->seed = seed;
    fabric->epoch = monotonic();
    fabric->next_due = fabric->next_release = NEVER;
    return fabric;
}

/* Starts a thread that takes no signals, since those are for Python's main thread. */
int start_thread(pthread_t *thread, void *(*run)(void *), void *argument) {
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int error = pthread_create(thread, NULL, run, argument);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return error;
}

int fabric_start(struct fabric *fabric) {
    int error = 0;
    lock(fabric);
    if (!fabric->running) {
        error = start_thread(&fabric->thread, packet_thread, fabric);
        fabric->running = !error;
    }
    for (struct device *device = fabric->devices; device && !error; device = device->next)
        error = tunnels_start(device);
    unlock(fabric);
    return error;
}

void fabric_free(struct fabric *fabric) {
    for (struct device *device = fabric->devices; device; device = device->next)
        tunnels_stop(device->tunnels);
    if (fabric->running) {
        lock(fabric);
        fabric->stopping = true;
        unlock(fabric);
        poller_wake(fabric->poller);
        pthread_join(fabric->thread, NULL);
    }
    while (fabric->devices) {
        struct device *device = fabric->devices;
        fabric->devices = device->next;
        device_free(device);
    }
    if (fabric->poller)
        poller_free(fabric->poller);
    pthread_mutex_destroy(&fabric->gate);
    pthread_mutex_destroy(&fabric->lock);
    free(fabric->udp);
    free(fabric->raw);
    free(fabric->own_outbox);
    free(fabric->thread_outbox);
    free(fabric->emitted);
    free(fabric);
}

uint64_t fabric_now(struct fabric *fabric) {
    return fabric->virtual_time ? fabric->now : monotonic() - fabric->epoch;
}

uint64_t fabric_next_event(struct fabric *fabric) {
    lock(fabric);
    u64 due = next_event(fabric);
    unlock(fabric);
    return due;
}

void fabric_advance(struct fabric *fabric, uint64_t nanoseconds) {
    lock(fabric);
    u64 until = fabric->now + nanoseconds;
    serve(fabric, until);
    fabric->now = until;
    unlock(fabric);
}

void fabric_play(struct device *device, const uint64_t *times, const uint32_t *ports, const char *frames,
                 const size_t *lengths, size_t count) {
    struct fabric *fabric = device->fabric;
    lock(fabric);
    for (size_t i = 0; i < count; frames += lengths[i++]) {
        if (times[i] > fabric->now) {
            serve(fabric, times[i]);
            fabric->now = times[i];
        }
        if (lengths[i] <= MAX_FRAME)
            memcpy(fabric->arrival.frame, frames, lengths[i]);
        receive(port_of(device, ports[i]), fabric->arrival.frame, lengths[i]);
    }
    unlock(fabric);
}

static bool reserve_emitted(struct fabric *fabric, size_t size) {
    if (size <= fabric->emitted_capacity)
        return true;
    u8 *grown = size <= MAX_EMITTED_BYTES ? realloc(fabric->emitted, size * 2) : NULL;
    if (!grown)
        return false;
    fabric->emitted = grown;
    fabric->emitted_capacity = size * 2 < MAX_EMITTED_BYTES ? size * 2 : MAX_EMITTED_BYTES;
    return true;
}

bool keep_emitted(struct port *port, const u8 *frame, u32 length) {
    struct fabric *fabric = port->device->fabric;
    struct emitted head = {fabric->now, port->device->index, (u16)port->number, (u16)length};
    if (fabric->running || !reserve_emitted(fabric, fabric->emitted_size + sizeof head + length))
        return false;
    memcpy(fabric->emitted + fabric->emitted_size, &head, sizeof head);
    memcpy(fabric->emitted + fabric->emitted_size + sizeof head, frame, length);
    fabric->emitted_size += sizeof head + length;
    return true;
}

const uint8_t *fabric_collect(struct fabric *fabric, size_t *size) {
    lock(fabric);
    *size = fabric->emitted_size;
    fabric->emitted_size = 0;
    unlock(fabric);
    return fabric->emitted;
}
