/* Egress queues and their shapers. A frame waits only where a shaper holds it back. */
#include "fabric.h"

enum { DEFAULT_LIMIT = 1024 };

/* A token bucket, kept as the moment at which it will be full again. */
struct shaper {
    bool on, by_bytes;
    double unit_time, burst_time, full_at;
};

struct waiting {
    struct waiting *next;
    u64 time;
    u32 length, passes, depth;
    bool bypass_egress;
    u8 bytes[]; /* HEADROOM, then the frame */
};

struct queue {
    struct shaper shaper;
    struct waiting *head, *tail;
    u32 limit;
    u64 depth, watermark, dropped;
};

struct queues {
    struct port *port;
    struct queues *next_backlogged;
    struct shaper shaper;
    u32 backlog, used; /* frames waiting; one more than the highest qid that has held any */
    u32 last, chosen;  /* the queue that sent last, and the one that sends at `due` */
    u64 clock, due;
    struct queue queue[MAX_QUEUES];
};

static u64 later(u64 a, u64 b) {
    return a > b ? a : b;
}

static double cost(const struct shaper *shaper, u32 length) {
    return shaper->unit_time * (shaper->by_bytes ? length + FCS_BYTES : 1);
}

static u64 allowed_at(const struct shaper *shaper, u32 length) {
    if (!shaper->on)
        return 0;
    if (isinf(shaper->unit_time))
        return NEVER;
    double slack = shaper->burst_time - cost(shaper, length);
    double time = ceil(shaper->full_at - (slack > 0 ? slack : 0));
    return time <= 0 ? 0 : time < 0x1p63 ? (u64)time : NEVER;
}

static void charge(struct shaper *shaper, u32 length, u64 time) {
    if (!shaper->on)
        return;
    /* Rounding up to whole nanoseconds must not slow the rate. */
    if ((double)time >= shaper->full_at + 1)
        shaper->full_at = (double)time;
    shaper->full_at += cost(shaper, length);
}

/* Chooses the next frame of a port: of the queues that may send first, the next in turn. */
static void schedule_port(struct queues *queues) {
    u64 first = NEVER;
    for (u32 step = 1; step <= queues->used; step++) {
        u32 qid = (queues->last + step) % queues->used;
        const struct queue *queue = &queues->queue[qid];
        if (!queue->head)
            continue;
        u64 allowed = allowed_at(&queue->shaper, queue->head->length);
        u64 time = later(later(queues->clock, queue->head->time), allowed);
        if (time < first) {
            first = time;
            queues->chosen = qid;
        }
    }
    const struct waiting *head = queues->queue[queues->chosen].head;
    queues->due = first == NEVER ? NEVER : later(first, allowed_at(&queues->shaper, head->length));
}

/* Forgets the ports that have emptied, and returns the one that sends first. */
static struct queues *next_port(struct fabric *fabric) {
    struct queues *first = NULL;
    fabric->next_due = NEVER;
    for (struct queues **at = &fabric->backlogged; *at;) {
        struct queues *queues = *at;
        if (!queues->backlog) {
            *at = queues->next_backlogged;
            continue;
        }
        if (queues->due < fabric->next_due) {
            fabric->next_due = queues->due;
            first = queues;
        }
        at = &queues->next_backlogged;
    }
    return first;
}

/* Returns false if the frame may leave at once, and true if it was queued or dropped. */
bool queues_hold(struct port *port, const struct pass *pass, u32 passes) {
    struct fabric *fabric = port->device->fabric;
    struct queues *queues = port->queues;
    u32 qid = pass->qid % MAX_QUEUES;
    struct queue *queue = &queues->queue[qid];

    bool behind_others = queue->head || (queues->shaper.on && queues->backlog);
    if (!behind_others && allowed_at(&queue->shaper, pass->length) <= fabric->now &&
        allowed_at(&queues->shaper, pass->length) <= fabric->now) {
        charge(&queue->shaper, pass->length, fabric->now);
        charge(&queues->shaper, pass->length, fabric->now);
        return false;
    }

    size_t size = sizeof(struct waiting) + HEADROOM + pass->length;
    struct waiting *frame = queue->depth < queue->limit ? malloc(size) : NULL;
    if (!frame) {
        queue->dropped++;
        record_loss(port, pass, QUEUE_FULL);
        return true;
    }
    *frame = (struct waiting){
        .time = fabric->now,
        .length = pass->length,
        .passes = passes,
        .depth = (u32)queue->depth,
        .bypass_egress = pass->bypass_egress,
    };
    memcpy(frame->bytes + HEADROOM, pass->frame, pass->length);
    *(queue->head ? &queue->tail->next : &queue->head) = frame;
    queue->tail = frame;
    queue->watermark = later(queue->watermark, ++queue->depth);
    if (qid >= queues->used)
        queues->used = qid + 1;
    if (queues->backlog++ == 0) {
        queues->next_backlogged = fabric->backlogged;
        fabric->backlogged = queues;
    }
    if (queue->head == frame) {
        schedule_port(queues);
        next_port(fabric);
    }
    return true;
}

/* Sends the frame that is due at `next_due`. Shapers are charged at that moment, so a late wake-up does not
 * lower their rate. */
void queues_release(struct fabric *fabric) {
    struct queues *queues = next_port(fabric);
    struct queue *queue = &queues->queue[queues->chosen];
    struct waiting *frame = queue->head;
    queue->head = frame->next;
    queue->depth--;
    queues->backlog--;
    queues->last = queues->chosen;
    queues->clock = queues->due;
    fabric->now = later(fabric->now, queues->due);
    charge(&queue->shaper, frame->length, queues->due);
    charge(&queues->shaper, frame->length, queues->due);
    schedule_port(queues);
    next_port(fabric);

    struct pass pass = {
        .frame = frame->bytes + HEADROOM,
        .length = frame->length,
        .port = queues->port->number,
        .qid = queues->last,
        .bypass_egress = frame->bypass_egress,
        .enqueue_depth = frame->depth,
        .dequeue_depth = (u32)queue->depth,
        .enqueue_time = frame->time,
    };
    leave_queue(queues->port, &pass, frame->passes);
    free(frame);
}

void queues_free(struct port *port) {
    struct queues *queues = port->queues;
    if (!queues)
        return;
    for (u32 qid = 0; qid < queues->used; qid++)
        for (struct waiting *frame = queues->queue[qid].head, *next; frame; frame = next) {
            next = frame->next;
            free(frame);
        }
    queues->backlog = 0;
    next_port(port->device->fabric);
    free(queues);
    port->queues = NULL;
}

static struct queues *queues_of(struct port *port) {
    if (!port->queues && (port->queues = calloc(1, sizeof *port->queues))) {
        port->queues->port = port;
        for (u32 qid = 0; qid < MAX_QUEUES; qid++)
            port->queues->queue[qid].limit = DEFAULT_LIMIT;
    }
    return port->queues;
}

int queue_shape(struct device *device, uint32_t port, int qid, bool on, bool by_bytes, double rate,
                double burst) {
    struct fabric *fabric = device->fabric;
    lock_for_frames(fabric);
    struct queues *queues = queues_of(port_of(device, port));
    if (queues) {
        double unit_time = rate > 0 ? 1e9 / rate : INFINITY;
        struct shaper *shaper = qid < 0 ? &queues->shaper : &queues->queue[qid].shaper;
        double burst_time = isinf(unit_time) ? 0 : burst * unit_time;
        *shaper = (struct shaper){on, by_bytes, unit_time, burst_time, (double)fabric->now};
        queues->clock = fabric->now;
        schedule_port(queues);
        next_port(fabric);
    }
    unlock_after_frames(fabric);
    return queues ? 0 : ENOMEM;
}

int queue_limit(struct device *device, uint32_t port, uint32_t qid, uint32_t frames) {
    lock(device->fabric);
    struct queues *queues = queues_of(port_of(device, port));
    if (queues)
        queues->queue[qid].limit = frames;
    unlock(device->fabric);
    return queues ? 0 : ENOMEM;
}

void queue_counters(struct device *device, uint32_t port, uint32_t qid, uint64_t *out) {
    lock(device->fabric);
    const struct queues *queues = port_of(device, port)->queues;
    out[0] = queues ? queues->queue[qid].depth : 0;
    out[1] = queues ? queues->queue[qid].watermark : 0;
    out[2] = queues ? queues->queue[qid].dropped : 0;
    unlock(device->fabric);
}

void queue_clear_counters(struct device *device, uint32_t port, uint32_t qid) {
    lock(device->fabric);
    struct queues *queues = port_of(device, port)->queues;
    if (queues)
        queues->queue[qid].watermark = queues->queue[qid].dropped = 0;
    unlock(device->fabric);
}
