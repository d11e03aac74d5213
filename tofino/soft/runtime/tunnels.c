/* Ports that are tunnels. All those of a switch share one endpoint of core/tunnel, and its worker threads.
 *
 * A worker reads and decrypts a batch, takes the fabric's lock only to run the pipelines, and then encrypts
 * and sends what came out. The fabric's lock is taken before an endpoint's, and never after it. */
#include "fabric.h"

#include <fcntl.h>
#include <poll.h>

struct worker {
    struct tunnels *tunnels;
    pthread_t thread;
    struct inbox *inbox;
    struct outbox *outbox;
};

/* The first worker waits for the socket, and ticks. The others sleep until a worker finds a full batch, so
 * a light load wakes one thread and keeps its order. */
struct tunnels {
    struct device *device;
    struct endpoint *endpoint;
    int fd, stop[2];
    u64 id; /* under the fabric's lock */
    pthread_mutex_t lock;
    pthread_cond_t backlog;
    bool has_backlog, stopping;
    u32 count, started;
    struct worker workers[];
};

_Static_assert(ARRIVAL_HEADROOM >= HEADROOM + UDP_FRAME_HEADERS, "an arrival becomes a frame in place");

static void update_links(struct device *device) {
    enum link links[TUNNEL_PORTS];
    endpoint_links(device->tunnels->endpoint, links);
    for (struct port *port = device->ports; port < device->ports + PORT_COUNT; port++)
        if (port->attachment == UNATTACHED || port->attachment == TUNNEL) {
            port->attachment = links[port->number] == NO_TUNNEL ? UNATTACHED : TUNNEL;
            port->silent = links[port->number] == SILENT;
        }
}

/* Brings the ports and the endpoint in line with each other, after a change to either. */
void tunnels_update(struct device *device) {
    if (!device->tunnels)
        return;
    bool closed[TUNNEL_PORTS] = {false};
    for (const struct port *port = device->ports; port < device->ports + PORT_COUNT; port++)
        closed[port->number] = !port->enabled || port->unplugged;
    endpoint_close_ports(device->tunnels->endpoint, closed);
    update_links(device);
    if (device->fabric->running) {
        endpoint_greet(device->tunnels->endpoint, device->fabric->outbox);
        outbox_flush(device->fabric->outbox);
    }
}

void tunnels_reset(struct device *device) {
    if (device->tunnels)
        endpoint_reset(device->tunnels->endpoint);
    tunnels_update(device);
}

static const u8 *payload_for_host(const u8 *packet, u32 *length) {
    const u8 *udp = checked_udp(packet - ETHERNET_BYTES, *length + ETHERNET_BYTES);
    if (!udp)
        return NULL;
    *length = (u32)load(udp + 4, 2) - UDP_BYTES;
    return udp + UDP_BYTES;
}

bool tunnel_send(struct port *port, const u8 *frame, u32 length) {
    struct device *device = port->device;
    return length >= ETHERNET_BYTES && load(frame + 12, 2) == ETHERTYPE_IPV4 &&
           endpoint_send(device->tunnels->endpoint, device->fabric->outbox, load(frame, 6), port->number,
                         frame + ETHERNET_BYTES, length - ETHERNET_BYTES, payload_for_host);
}

static void deliver(struct tunnels *tunnels, const struct arrival *arrival) {
    const struct peer_settings *from = &arrival->from;
    struct port *port = port_of(tunnels->device, from->port);
    u32 headers = from->host_address ? UDP_FRAME_HEADERS : ETHERNET_BYTES;
    u8 *frame = arrival->bytes - headers;
    /* The peer may have been removed since the packet was accepted. */
    if (port->attachment != TUNNEL)
        return;
    write_ethernet(frame, tunnels->id, from->id);
    if (from->host_address)
        write_udp(frame, from->host_address, from->service_port, from->gateway, from->service_port,
                  arrival->length);
    receive(port, frame, headers + arrival->length);
}

static void call_for_help(struct tunnels *tunnels) {
    pthread_mutex_lock(&tunnels->lock);
    tunnels->has_backlog = true;
    pthread_cond_signal(&tunnels->backlog);
    pthread_mutex_unlock(&tunnels->lock);
}

/* Handles one batch, and returns whether it was full. */
static bool work(struct worker *worker) {
    struct tunnels *tunnels = worker->tunnels;
    struct fabric *fabric = tunnels->device->fabric;
    struct arrival arrivals[BATCH];
    u32 count;
    bool full =
        endpoint_receive(tunnels->endpoint, worker->inbox, worker->outbox, BATCH, arrivals, &count) == BATCH;
    if (full && tunnels->count > 1)
        call_for_help(tunnels);
    if (count || endpoint_links_changed(tunnels->endpoint)) {
        lock_for_frames(fabric);
        if (endpoint_links_changed(tunnels->endpoint))
            update_links(tunnels->device);
        fabric->outbox = worker->outbox;
        for (u32 i = 0; i < count; i++)
            deliver(tunnels, &arrivals[i]);
        fabric->outbox = fabric->own_outbox;
        unlock_after_frames(fabric);
    }
    outbox_flush(worker->outbox);
    return full;
}

static void *lead(void *argument) {
    struct worker *worker = argument;
    struct tunnels *tunnels = worker->tunnels;
    struct fabric *fabric = tunnels->device->fabric;
    struct pollfd watched[] = {{tunnels->fd, POLLIN, 0}, {tunnels->stop[0], POLLIN, 0}};
    for (u64 next_tick = 0; !watched[1].revents;) {
        u64 now = fabric_now(fabric) / 1000000;
        bool ticks = now >= next_tick;
        if (ticks) {
            endpoint_tick(tunnels->endpoint, worker->outbox);
            next_tick = now + TICK_MS;
        }
        /* Under a load that never lets up, only a tick looks for the signal to stop. */
        bool full = work(worker);
        if (!full || ticks)
            poll(watched, 2, full ? 0 : (int)(next_tick - now));
    }
    return NULL;
}

static void *help(void *argument) {
    struct worker *worker = argument;
    struct tunnels *tunnels = worker->tunnels;
    for (bool full = false;; full = work(worker)) {
        pthread_mutex_lock(&tunnels->lock);
        while (!full && !tunnels->has_backlog && !tunnels->stopping)
            pthread_cond_wait(&tunnels->backlog, &tunnels->lock);
        /* One that is busy already leaves the call to a worker that sleeps. */
        tunnels->has_backlog &= full;
        bool stopping = tunnels->stopping;
        pthread_mutex_unlock(&tunnels->lock);
        if (stopping)
            return NULL;
    }
}

int tunnels_start(struct device *device) {
    struct tunnels *tunnels = device->tunnels;
    while (tunnels && !tunnels->stopping && tunnels->started < tunnels->count) {
        struct worker *worker = &tunnels->workers[tunnels->started];
        int error = start_thread(&worker->thread, tunnels->started ? help : lead, worker);
        if (error)
            return error;
        tunnels->started++;
    }
    return 0;
}

/* The caller must not hold the fabric's lock. */
void tunnels_stop(struct tunnels *tunnels) {
    if (!tunnels)
        return;
    pthread_mutex_lock(&tunnels->lock);
    tunnels->stopping = true;
    pthread_cond_broadcast(&tunnels->backlog);
    pthread_mutex_unlock(&tunnels->lock);
    ssize_t ignored = write(tunnels->stop[1], "!", 1);
    (void)ignored;
    while (tunnels->started)
        pthread_join(tunnels->workers[--tunnels->started].thread, NULL);
}

void tunnels_free(struct tunnels *tunnels) {
    if (!tunnels)
        return;
    for (u32 i = 0; i < tunnels->count; i++) {
        free(tunnels->workers[i].inbox);
        free(tunnels->workers[i].outbox);
    }
    if (tunnels->endpoint)
        endpoint_free(tunnels->endpoint);
    pthread_mutex_destroy(&tunnels->lock);
    pthread_cond_destroy(&tunnels->backlog);
    close(tunnels->stop[0]);
    close(tunnels->stop[1]);
    free(tunnels);
}

static struct tunnels *tunnels_new(struct device *device, int fd, const struct sodium *sodium, u32 threads) {
    struct tunnels *tunnels = calloc(1, sizeof *tunnels + threads * sizeof(struct worker));
    if (!tunnels || pipe(tunnels->stop)) {
        free(tunnels);
        return NULL;
    }
    for (int i = 0; i < 2; i++)
        fcntl(tunnels->stop[i], F_SETFD, FD_CLOEXEC);
    pthread_mutex_init(&tunnels->lock, NULL);
    pthread_cond_init(&tunnels->backlog, NULL);
    tunnels->device = device;
    tunnels->fd = fd;
    tunnels->count = threads;
    bool complete = (tunnels->endpoint = endpoint_new(fd, sodium, false));
    for (struct worker *worker = tunnels->workers; worker < tunnels->workers + threads; worker++) {
        *worker = (struct worker){.tunnels = tunnels, .inbox = inbox_new(), .outbox = outbox_new()};
        complete = complete && worker->inbox && worker->outbox;
    }
    if (complete)
        return tunnels;
    tunnels_free(tunnels);
    errno = ENOMEM;
    return NULL;
}

int tunnels_open(struct device *device, int fd, const struct sodium *sodium, uint32_t threads) {
    struct fabric *fabric = device->fabric;
    struct tunnels *tunnels = tunnels_new(device, fd, sodium, threads);
    if (!tunnels)
        return errno;
    lock(fabric);
    if (!fabric->own_outbox)
        fabric->outbox = fabric->own_outbox = outbox_new();
    if (!fabric->thread_outbox)
        fabric->thread_outbox = outbox_new();
    device->tunnels = tunnels;
    int error = !fabric->own_outbox || !fabric->thread_outbox ? ENOMEM
                : fabric->running                             ? tunnels_start(device)
                                                              : 0;
    unlock(fabric);
    if (error) {
        tunnels_stop(tunnels);
        tunnels_free(tunnels);
        device->tunnels = NULL;
    }
    return error;
}

void tunnels_close(struct device *device) {
    tunnels_stop(device->tunnels);
    lock(device->fabric);
    tunnels_reset(device);
    unlock(device->fabric);
}

struct endpoint *tunnels_endpoint(struct device *device) {
    return device->tunnels->endpoint;
}

void tunnels_configure(struct device *device, uint64_t id, uint32_t open_port) {
    lock(device->fabric);
    device->tunnels->id = id;
    endpoint_configure(device->tunnels->endpoint, id, open_port);
    tunnels_update(device);
    unlock(device->fabric);
}

int tunnels_set_peer(struct device *device, const struct peer_settings *settings) {
    lock(device->fabric);
    bool done = endpoint_set_peer(device->tunnels->endpoint, settings);
    tunnels_update(device);
    unlock(device->fabric);
    return done ? 0 : ENOMEM;
}

void tunnels_remove_peer(struct device *device, uint64_t id) {
    lock(device->fabric);
    endpoint_remove_peer(device->tunnels->endpoint, id);
    tunnels_update(device);
    unlock(device->fabric);
}
