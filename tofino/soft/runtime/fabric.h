/* The structures and functions that the runtime's C files share: ports, switches and the fabric. */
#pragma once

#include "tunnel.h"

#include <errno.h>
#include <pthread.h>
#include <stdlib.h>
#include <unistd.h>

#include "program.h"

#pragma GCC visibility push(default)
#include "api.h"
#pragma GCC visibility pop

#define NEVER UINT64_MAX

enum { PORTS_PER_PIPE = 72, MAX_QUEUES = 128, MAX_PASSES = 64, BATCH = 32, PATTERN_BYTES = 128 };
enum { PORT_COUNT = MAX_PIPES * PORTS_PER_PIPE };
enum { ETHERNET_BYTES = 14, IPV4_BYTES = 20, UDP_BYTES = 8, ETHERTYPE_IPV4 = 0x0800 };
enum { UDP_FRAME_HEADERS = ETHERNET_BYTES + IPV4_BYTES + UDP_BYTES };

enum attachment { UNATTACHED, LINK, RECIRCULATION, UDP, RAW, TUNNEL };
enum direction { RX, TX };
enum loss { LINK_DOWN, IMPAIRED, QUEUE_FULL, NOT_ACCEPTED, TOO_LONG, NO_SUCH_PORT, LOOP };

struct port {
    struct device *device;
    u32 number;
    enum attachment attachment;
    bool enabled, unplugged;
    bool silent; /* a tunnel port none of whose peers is up */
    int fd;
    struct port *peer;
    struct udp_host *host;
    struct queues *queues; /* NULL until something is shaped or limited */
    struct impairment *impairments[2]; /* by direction; NULL while there is none */
    struct {
        u64 rx_frames, rx_bytes, rx_dropped, tx_frames, tx_bytes, tx_dropped;
    } counters;
};

struct device {
    struct fabric *fabric;
    struct device *next;
    const struct program *program, *instrumented; /* the second is NULL until the first trace */
    struct state state;
    u32 index, pipes;
    bool powered, listening;

    u8 *digests;
    u32 digest_count, digests_per_pipe, pipe_digests[MAX_PIPES];
    int wakeup_fd; /* a byte written here wakes the Python thread that waits for digests */

    struct {
        u64 parser_errors, program_drops, no_egress_port, too_long, loops, digests, digests_lost;
    } counters;
    struct port ports[PORT_COUNT];
    struct tunnels *tunnels; /* NULL until they are opened */
};

struct buffer {
    u8 headroom[HEADROOM];
    u8 frame[MAX_EMITTED + HEADROOM + MAX_FRAME];
};

/* Precedes each frame that fabric_collect returns. */
struct emitted {
    u64 time;
    u32 device;
    u16 port, length;
};

struct fabric {
    pthread_mutex_t gate, lock;
    pthread_t thread;
    bool virtual_time, running, stopping;
    u64 now, epoch, seed;

    struct device *devices;
    u32 device_count;
    struct poller *poller;
    struct udp_batches *udp;
    struct raw_buffers *raw;

    struct queues *backlogged; /* the ports whose queues hold frames */
    u64 next_due;              /* the first moment at which one of them may send */

    u32 hooks; /* the impairments and recorders. With none, frames take a path that never looks for one */
    struct recorder *recorders;
    struct impairment *impairments;
    u64 next_release; /* the first moment at which a delayed frame goes on */

    u8 *emitted;
    size_t emitted_size, emitted_capacity;
    struct buffer arrival, scratch[2];
    u64 steps[MAX_STEP_WORDS];

    /* Frames for tunnels go to `outbox`. A thread that sends them after it has given up the lock points that
     * at its own; otherwise it is `own_outbox`. All are NULL until a switch has tunnels. */
    struct outbox *outbox, *own_outbox, *thread_outbox;
};

INLINE struct port *port_of(struct device *device, u32 number) {
    return &device->ports[(number >> PIPE_SHIFT) * PORTS_PER_PIPE + number % (1 << PIPE_SHIFT)];
}

INLINE bool is_up(const struct port *port) {
    const struct port *peer = port->peer;
    if (port->attachment == RECIRCULATION)
        return port->device->powered;
    return port->enabled && !port->unplugged && !port->silent && (!peer || peer->enabled);
}

INLINE pipeline *pipeline_of(const struct program *program, enum direction direction) {
    return direction == RX ? program->ingress : program->egress;
}

/* fabric.c */
void lock(struct fabric *fabric);
void unlock(struct fabric *fabric);
void lock_for_frames(struct fabric *fabric);
void unlock_after_frames(struct fabric *fabric);
void serve(struct fabric *fabric, u64 until);
bool keep_emitted(struct port *port, const u8 *frame, u32 length);
int start_thread(pthread_t *thread, void *(*run)(void *), void *argument);

/* device.c, tables.c, arrays.c */
void device_free(struct device *device);
void push_digest(struct device *device, u32 pipe, const u8 *record);
void table_free(struct table *table);
void array_free(struct array *array);
void *map_zeros(size_t size);
void unmap(void *memory, size_t size);

/* forward.c. A frame has HEADROOM before it, and may be changed. */
void drop(struct port *port, enum direction direction, const struct pass *pass, enum loss loss);
void receive(struct port *port, u8 *frame, size_t length);
void leave_queue(struct port *port, struct pass *pass, u32 passes);
void leave_delay(struct port *port, enum direction direction, struct pass *pass, u32 passes);

/* impairments.c */
bool impairment_holds(struct impairment *impairment, const struct pass *pass, u32 passes);
void impairments_release(struct fabric *fabric);
void impairments_free(struct port *port);

/* recorders.c */
void record_frame(const struct port *port, const struct pass *pass);
void record_loss(const struct port *port, const struct pass *pass, enum loss loss);
enum verdict record_pass(const struct port *port, enum direction direction, struct pass *pass);

/* queues.c */
bool queues_hold(struct port *port, const struct pass *pass, u32 passes);
void queues_release(struct fabric *fabric);
void queues_free(struct port *port);

/* poller.c */
struct poller *poller_new(void);
int poller_add(struct poller *poller, struct port *port);
void poller_remove(struct poller *poller, struct port *port);
int poller_wait(struct poller *poller, int milliseconds, struct port *ready[BATCH]);
void poller_wake(struct poller *poller);
void poller_free(struct poller *poller);

/* headers.c */
void write_ethernet(u8 *frame, u64 target, u64 source);
void write_udp(u8 *frame, u32 source, u16 source_port, u32 target, u16 target_port, u32 payload);
const u8 *checked_udp(const u8 *frame, u32 length);

/* tunnels.c */
int tunnels_start(struct device *device);
void tunnels_update(struct device *device);
void tunnels_reset(struct device *device);
void tunnels_stop(struct tunnels *tunnels);
void tunnels_free(struct tunnels *tunnels);

/* udp.c, raw.c, tunnels.c. Sending returns false if the frame is dropped. */
bool tunnel_send(struct port *port, const u8 *frame, u32 length);
void udp_receive(struct port *port);
bool udp_send(struct port *port, const u8 *frame, u32 length);
void udp_flush(struct fabric *fabric);
void raw_receive(struct port *port);
bool raw_send(struct port *port, const u8 *frame, u32 length);
