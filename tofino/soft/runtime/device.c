/* One switch: its life cycle, its digests and the settings of its ports. */
#include "fabric.h"

struct device *switch_new(struct fabric *fabric, const struct program *program, uint32_t pipes,
                          uint32_t digests_per_pipe, int wakeup_fd) {
    struct device *device = calloc(1, sizeof *device);
    if (!device)
        return NULL;
    device->fabric = fabric;
    device->program = program;
    device->pipes = pipes;
    device->powered = true;
    device->wakeup_fd = wakeup_fd;
    device->digests_per_pipe = digests_per_pipe;
    device->digests = calloc((size_t)pipes * digests_per_pipe, DIGEST_BYTES);
    device->state.tables = calloc(program->tables + 1, sizeof(struct table));
    device->state.arrays = calloc(program->arrays + 1, sizeof(struct array));
    device->state.params = calloc(program->params + 1, sizeof(u64));
    if (!device->digests || !device->state.tables || !device->state.arrays || !device->state.params) {
        device_free(device);
        return NULL;
    }
    for (u32 i = 0; i < PORT_COUNT; i++) {
        device->ports[i].device = device;
        device->ports[i].number = (i / PORTS_PER_PIPE << PIPE_SHIFT) + i % PORTS_PER_PIPE;
    }
    lock(fabric);
    device->state.random = draw(&fabric->seed);
    device->index = fabric->device_count++;
    device->next = fabric->devices;
    fabric->devices = device;
    unlock(fabric);
    return device;
}

void device_free(struct device *device) {
    tunnels_free(device->tunnels);
    for (u32 i = 0; i < PORT_COUNT; i++) {
        queues_free(&device->ports[i]);
        impairments_free(&device->ports[i]);
        free(device->ports[i].host);
    }
    for (u32 i = 0; device->state.tables && i < device->program->tables; i++)
        table_free(&device->state.tables[i]);
    for (u32 i = 0; device->state.arrays && i < device->program->arrays; i++)
        array_free(&device->state.arrays[i]);
    free(device->state.tables);
    free(device->state.arrays);
    free(device->state.params);
    free(device->digests);
    free(device);
}

static void empty_digests(struct device *device) {
    device->digest_count = 0;
    memset(device->pipe_digests, 0, sizeof device->pipe_digests);
}

/* Python empties the tables and arrays before the power returns. */
void switch_power(struct device *device, bool on) {
    lock(device->fabric);
    device->powered = on;
    device->listening = false;
    empty_digests(device);
    memset(&device->counters, 0, sizeof device->counters);
    for (struct port *port = device->ports; port < device->ports + PORT_COUNT; port++) {
        port->enabled = false;
        memset(&port->counters, 0, sizeof port->counters);
        queues_free(port);
        impairments_free(port);
    }
    tunnels_reset(device);
    unlock(device->fabric);
}

void switch_counters(struct device *device, uint64_t *out) {
    lock(device->fabric);
    memcpy(out, &device->counters, sizeof device->counters);
    unlock(device->fabric);
}

void push_digest(struct device *device, u32 pipe, const u8 *record) {
    device->counters.digests++;
    if (!device->listening || device->pipe_digests[pipe] == device->digests_per_pipe) {
        device->counters.digests_lost++;
        return;
    }
    device->pipe_digests[pipe]++;
    memcpy(device->digests + (size_t)device->digest_count * DIGEST_BYTES, record, DIGEST_BYTES);
    if (device->digest_count++ == 0) {
        /* If the pipe is full, a wake-up is pending already. */
        ssize_t ignored = write(device->wakeup_fd, "!", 1);
        (void)ignored;
    }
}

void digests_listen(struct device *device, bool listening) {
    lock(device->fabric);
    device->listening = listening;
    if (!listening) {
        device->counters.digests_lost += device->digest_count;
        empty_digests(device);
    }
    unlock(device->fabric);
}

uint32_t digests_take(struct device *device, uint8_t *out) {
    lock(device->fabric);
    u32 count = device->digest_count;
    memcpy(out, device->digests, (size_t)count * DIGEST_BYTES);
    empty_digests(device);
    unlock(device->fabric);
    return count;
}

void port_recirculate(struct device *device, uint32_t port) {
    lock(device->fabric);
    port_of(device, port)->attachment = RECIRCULATION;
    port_of(device, port)->peer = port_of(device, port);
    unlock(device->fabric);
}

void port_link(struct device *device, uint32_t port, struct device *other, uint32_t other_port) {
    struct port *a = port_of(device, port), *b = port_of(other, other_port);
    lock(device->fabric);
    a->attachment = b->attachment = LINK;
    a->unplugged = b->unplugged = false;
    a->peer = b;
    b->peer = a;
    unlock(device->fabric);
}

/* Frees one port. The caller closes its socket afterwards, and detaches a link's other end too. */
void port_detach(struct device *device, uint32_t number) {
    struct port *port = port_of(device, number);
    lock(device->fabric);
    if (port->attachment == UDP || port->attachment == RAW)
        poller_remove(device->fabric->poller, port);
    free(port->host);
    port->host = NULL;
    port->peer = NULL;
    port->attachment = UNATTACHED;
    port->unplugged = false;
    unlock(device->fabric);
}

void port_set_cable(struct device *device, uint32_t port, bool plugged) {
    struct port *end = port_of(device, port);
    lock(device->fabric);
    end->unplugged = !plugged;
    if (end->peer)
        end->peer->unplugged = !plugged;
    tunnels_update(device);
    unlock(device->fabric);
}

void port_enable(struct device *device, uint32_t port, bool enabled) {
    lock(device->fabric);
    port_of(device, port)->enabled = enabled;
    tunnels_update(device);
    unlock(device->fabric);
}

bool port_is_up(struct device *device, uint32_t port) {
    lock(device->fabric);
    bool up = is_up(port_of(device, port));
    unlock(device->fabric);
    return up;
}

void port_counters(struct device *device, uint32_t port, uint64_t *out) {
    lock(device->fabric);
    memcpy(out, &port_of(device, port)->counters, sizeof device->ports->counters);
    unlock(device->fabric);
}

void port_clear_counters(struct device *device, uint32_t port) {
    lock(device->fabric);
    memset(&port_of(device, port)->counters, 0, sizeof device->ports->counters);
    unlock(device->fabric);
}

void port_inject(struct device *device, uint32_t port, const char *frames, const size_t *lengths,
                 size_t count) {
    struct fabric *fabric = device->fabric;
    lock_for_frames(fabric);
    for (size_t i = 0; i < count; frames += lengths[i++]) {
        if (lengths[i] <= MAX_FRAME)
            memcpy(fabric->arrival.frame, frames, lengths[i]);
        receive(port_of(device, port), fabric->arrival.frame, lengths[i]);
    }
    unlock_after_frames(fabric);
}
