/* A read thread's life and its event loop. */
#include "thread.h"

#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <time.h>
#include <unistd.h>

enum { EVENTS = 256, TICK_MILLISECONDS = 5 };
/* A read that has waited this long is for a slow server. Connections that find the window full then go back
 * to Python, which has a window for each server. */
static const double SLOW_SECONDS = 0.01;

static double seconds(clockid_t clock) {
    struct timespec time;
    clock_gettime(clock, &time);
    return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

static void *run(void *argument) {
    struct read_thread *thread = argument;
    struct epoll_event events[EVENTS];
    for (double next_tick = 0;;) {
        bool is_busy = thread->reads.free_count < WINDOW;
        int count = epoll_wait(thread->poller, events, EVENTS, is_busy ? TICK_MILLISECONDS : -1);
        thread->now = seconds(CLOCK_MONOTONIC);
        thread->wall = seconds(CLOCK_REALTIME);
        /* An answer that waits in the socket is not overdue. */
        bool is_tick = is_busy && thread->now >= next_tick, has_datagrams = is_tick;
        /* All events are noted first, since a loan that has gone back may be freed at once. */
        for (struct epoll_event *event = events; event < events + count; event++) {
            struct loan *loan = event->data.ptr;
            if (event->data.ptr == &thread->stop)
                return NULL;
            if (event->data.ptr == &thread->reads) {
                has_datagrams = true;
                continue;
            }
            loan->has_hung_up |= event->events != EPOLLIN;
            connection_wake(thread, loan);
        }
        if (has_datagrams)
            reads_receive(thread);
        bool is_slow = is_tick && reads_expire(thread) >= SLOW_SECONDS;
        if (is_tick)
            next_tick = thread->now + TICK_MILLISECONDS / 1e3;
        /* A launch that fails finishes slices too. */
        do {
            connections_answer(thread);
            connections_start(thread);
            reads_launch(thread);
        } while (thread->reads.finished);
        if (is_slow)
            connections_give_up(thread);
    }
}

static int watch(struct read_thread *thread, int fd, u32 events, void *what) {
    return epoll_ctl(thread->poller, EPOLL_CTL_ADD, fd, &(struct epoll_event){events, {what}}) ? errno : 0;
}

static void free_thread(struct read_thread *thread) {
    for (struct loan *loan = thread_take_returns(thread); loan; loan = loan->next)
        thread_release(thread, loan);
    close(thread->poller);
    close(thread->stop);
    free(thread);
}

struct read_thread *thread_start(const struct settings *settings) {
    struct read_thread *thread = calloc(1, sizeof *thread);
    if (!thread)
        return NULL;
    thread->settings = *settings;
    thread->queue_end = &thread->queue;
    for (u32 i = SLICES; i--;) {
        thread->slices[i].next = thread->free_slices;
        thread->free_slices = &thread->slices[i];
    }
    reads_init(thread);
    thread->poller = epoll_create1(EPOLL_CLOEXEC);
    thread->stop = eventfd(0, EFD_CLOEXEC);
    int error = thread->poller < 0 || thread->stop < 0 ? errno : 0;
    if (!error)
        error = watch(thread, thread->stop, EPOLLIN, &thread->stop);
    if (!error)
        error = watch(thread, settings->udp, EPOLLIN, &thread->reads);
    if (!error) {
        /* Signals are for Python's thread. */
        sigset_t all, before;
        sigfillset(&all);
        pthread_sigmask(SIG_SETMASK, &all, &before);
        error = pthread_create(&thread->id, NULL, run, thread);
        pthread_sigmask(SIG_SETMASK, &before, NULL);
    }
    if (error) {
        free_thread(thread);
        errno = error;
        return NULL;
    }
    pthread_setname_np(thread->id, "reads");
    return thread;
}

void thread_stop(struct read_thread *thread) {
    eventfd_write(thread->stop, 1);
    pthread_join(thread->id, NULL);
    free_thread(thread);
}

int thread_lend(struct read_thread *thread, struct loan *loan) {
    loan->overdue_key_at = -1;
    return watch(thread, loan->fd, EPOLLIN | EPOLLRDHUP | EPOLLET, loan);
}

const struct counters *thread_counters(const struct read_thread *thread) {
    return &thread->counters;
}
