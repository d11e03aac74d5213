/* Waits for the ports' sockets, with epoll on Linux and poll elsewhere. Only the packet thread waits. */
#include "fabric.h"

#include <fcntl.h>
#ifdef LINUX_BATCHING
#include <sys/epoll.h>
#else
#include <poll.h>
#include <stdatomic.h>
#endif

enum { MAX_SOCKETS = 4096 };

struct poller {
    int wake[2];
#ifdef LINUX_BATCHING
    int epoll;
#else
    /* Entries are only added, and are complete before `count` covers them. */
    atomic_uint count;
    unsigned turn;
    struct pollfd fds[MAX_SOCKETS];
    struct port *ports[MAX_SOCKETS];
#endif
};

static void drain_wakeups(struct poller *poller) {
    char bytes[256];
    while (read(poller->wake[0], bytes, sizeof bytes) == sizeof bytes)
        continue;
}

#ifdef LINUX_BATCHING

static int watch(struct poller *poller, int fd, struct port *port) {
    struct epoll_event event = {.events = EPOLLIN, .data.ptr = port};
    return epoll_ctl(poller->epoll, EPOLL_CTL_ADD, fd, &event) ? errno : 0;
}

void poller_remove(struct poller *poller, struct port *port) {
    epoll_ctl(poller->epoll, EPOLL_CTL_DEL, port->fd, NULL);
}

int poller_wait(struct poller *poller, int milliseconds, struct port *ready[BATCH]) {
    struct epoll_event events[BATCH];
    int found = epoll_wait(poller->epoll, events, BATCH, milliseconds), count = 0;
    for (int i = 0; i < found; i++)
        if (events[i].data.ptr)
            ready[count++] = events[i].data.ptr;
        else
            drain_wakeups(poller);
    return count;
}

#else

static int watch(struct poller *poller, int fd, struct port *port) {
    unsigned count = poller->count;
    if (count == MAX_SOCKETS)
        return EMFILE;
    poller->fds[count] = (struct pollfd){.fd = fd, .events = POLLIN};
    poller->ports[count] = port;
    poller->count = count + 1;
    poller_wake(poller);
    return 0;
}

/* The entry stays, with a descriptor that poll skips. */
void poller_remove(struct poller *poller, struct port *port) {
    for (unsigned i = 0; i < poller->count; i++)
        if (poller->ports[i] == port)
            poller->fds[i].fd = -1;
    poller_wake(poller);
}

int poller_wait(struct poller *poller, int milliseconds, struct port *ready[BATCH]) {
    unsigned watched = poller->count;
    int count = 0;
    if (poll(poller->fds, watched, milliseconds) <= 0)
        return 0;
    for (unsigned step = 0; step < watched && count < BATCH; step++) {
        unsigned i = poller->turn = (poller->turn + 1) % watched;
        if (poller->fds[i].revents && poller->ports[i])
            ready[count++] = poller->ports[i];
        else if (poller->fds[i].revents)
            drain_wakeups(poller);
    }
    return count;
}

#endif

struct poller *poller_new(void) {
    struct poller *poller = calloc(1, sizeof *poller);
    if (!poller || pipe(poller->wake)) {
        free(poller);
        return NULL;
    }
    for (int i = 0; i < 2; i++) {
        fcntl(poller->wake[i], F_SETFL, O_NONBLOCK);
        fcntl(poller->wake[i], F_SETFD, FD_CLOEXEC);
    }
    int error = 0;
#ifdef LINUX_BATCHING
    if ((poller->epoll = epoll_create1(EPOLL_CLOEXEC)) < 0)
        error = errno;
#endif
    if (error || (error = watch(poller, poller->wake[0], NULL))) {
        poller_free(poller);
        errno = error;
        return NULL;
    }
    return poller;
}

int poller_add(struct poller *poller, struct port *port) {
    return watch(poller, port->fd, port);
}

void poller_wake(struct poller *poller) {
    /* If the pipe is full, a wake-up is pending already. */
    ssize_t ignored = write(poller->wake[1], "!", 1);
    (void)ignored;
}

void poller_free(struct poller *poller) {
#ifdef LINUX_BATCHING
    close(poller->epoll);
#endif
    close(poller->wake[0]);
    close(poller->wake[1]);
    free(poller);
}
