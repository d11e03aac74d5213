/* Recorders. A capture keeps the frames of one port, and a trace what the pipelines do to chosen frames. */
#include "fabric.h"

enum { NANOSECONDS = 1000000000 };

struct pattern {
    u8 value[PATTERN_BYTES], mask[PATTERN_BYTES];
};

struct recorder {
    struct recorder *next;
    struct fabric *fabric;
    struct port *port; /* NULL in a trace */
    u64 epoch, dropped;
    u8 *bytes;
    size_t size, capacity;
    u32 pattern_count;
    struct pattern patterns[];
};

/* Precedes each frame of a capture, as in a pcap file with nanoseconds. */
struct pcap_record {
    u32 seconds, nanoseconds, kept, length;
};

enum event_kind { INGRESS, EGRESS, LOSS };

/* Begins each record of a trace. The frame follows, then the frame that came out, then the steps. */
struct event {
    u64 time;
    u32 device;
    u16 port, egress_port, length, out_length, words;
    u8 kind, outcome; /* the outcome is an enum verdict, or an enum loss */
};

static struct recorder *recorder_new(struct fabric *fabric, struct recorder settings, const char *patterns) {
    size_t pattern_bytes = settings.pattern_count * sizeof(struct pattern);
    struct recorder *recorder = malloc(sizeof *recorder + pattern_bytes);
    if (!recorder || !(settings.bytes = malloc(settings.capacity))) {
        free(recorder);
        return NULL;
    }
    *recorder = settings;
    memcpy(recorder->patterns, patterns, pattern_bytes);
    recorder->fabric = fabric;
    lock(fabric);
    recorder->next = fabric->recorders;
    fabric->recorders = recorder;
    fabric->hooks++;
    unlock(fabric);
    return recorder;
}

struct recorder *capture_new(struct device *device, uint32_t port, uint64_t epoch, size_t capacity) {
    struct recorder settings = {.port = port_of(device, port), .epoch = epoch, .capacity = capacity};
    return recorder_new(device->fabric, settings, "");
}

struct recorder *trace_new(struct fabric *fabric, const char *patterns, uint32_t count, size_t capacity) {
    return recorder_new(fabric, (struct recorder){.pattern_count = count, .capacity = capacity}, patterns);
}

size_t recorder_take(struct recorder *recorder, uint8_t *out, uint64_t *dropped) {
    lock(recorder->fabric);
    size_t size = recorder->size;
    memcpy(out, recorder->bytes, size);
    recorder->size = 0;
    *dropped = recorder->dropped;
    unlock(recorder->fabric);
    return size;
}

void recorder_free(struct recorder *recorder) {
    struct fabric *fabric = recorder->fabric;
    lock(fabric);
    struct recorder **at = &fabric->recorders;
    while (*at != recorder)
        at = &(*at)->next;
    *at = recorder->next;
    fabric->hooks--;
    unlock(fabric);
    free(recorder->bytes);
    free(recorder);
}

void switch_instrument(struct device *device, const struct program *program) {
    lock(device->fabric);
    device->instrumented = program;
    unlock(device->fabric);
}

/* Counts a record as dropped unless all of it fits. */
static bool has_room(struct recorder *recorder, size_t size) {
    bool fits = size <= recorder->capacity - recorder->size;
    recorder->dropped += !fits;
    return fits;
}

static void append(struct recorder *recorder, const void *bytes, size_t size) {
    memcpy(recorder->bytes + recorder->size, bytes, size);
    recorder->size += size;
}

void record_frame(const struct port *port, const struct pass *pass) {
    struct fabric *fabric = port->device->fabric;
    for (struct recorder *each = fabric->recorders; each; each = each->next)
        if (each->port == port && has_room(each, sizeof(struct pcap_record) + pass->length)) {
            u64 time = each->epoch + fabric->now;
            struct pcap_record head = {time / NANOSECONDS, time % NANOSECONDS, pass->length, pass->length};
            append(each, &head, sizeof head);
            append(each, pass->frame, pass->length);
        }
}

/* A frame that ends before a bit that the pattern tests does not match. */
static bool matches(const struct pattern *pattern, const struct pass *pass) {
    for (u32 at = 0; at < PATTERN_BYTES; at++)
        if (pattern->mask[at] &&
            (at >= pass->length || (pass->frame[at] ^ pattern->value[at]) & pattern->mask[at]))
            return false;
    return true;
}

/* Returns the first trace, from `recorder` on, that wants this frame. */
static struct recorder *next_trace(struct recorder *recorder, const struct pass *pass) {
    for (; recorder; recorder = recorder->next)
        for (u32 i = 0; i < recorder->pattern_count; i++)
            if (matches(&recorder->patterns[i], pass))
                return recorder;
    return NULL;
}

static void record_event(const struct port *port, const struct pass *pass, struct event event) {
    struct fabric *fabric = port->device->fabric;
    size_t step_bytes = event.words * sizeof(u64);
    event.time = fabric->now;
    event.device = port->device->index;
    event.port = (u16)port->number;
    event.length = (u16)pass->length;
    for (struct recorder *each = fabric->recorders; (each = next_trace(each, pass)); each = each->next)
        if (has_room(each, sizeof event + event.length + event.out_length + step_bytes)) {
            append(each, &event, sizeof event);
            append(each, pass->frame, event.length);
            append(each, event.out_length ? pass->out : pass->frame, event.out_length);
            append(each, fabric->steps, step_bytes);
        }
}

void record_loss(const struct port *port, const struct pass *pass, enum loss loss) {
    record_event(port, pass, (struct event){.kind = LOSS, .outcome = (u8)loss});
}

/* Runs a pipeline. A frame that a trace wants takes the instrumented build, which has the same state. */
enum verdict record_pass(const struct port *port, enum direction direction, struct pass *pass) {
    struct device *device = port->device;
    struct fabric *fabric = device->fabric;
    if (!device->instrumented || !next_trace(fabric->recorders, pass))
        return pipeline_of(device->program, direction)(&device->state, pass);
    device->state.step = fabric->steps;
    enum verdict verdict = pipeline_of(device->instrumented, direction)(&device->state, pass);
    struct event event = {
        .kind = direction == RX ? INGRESS : EGRESS,
        .outcome = (u8)verdict,
        .egress_port = (u16)pass->port,
        .out_length = verdict == FORWARD ? (u16)pass->out_length : 0,
        .words = (u16)(device->state.step - fabric->steps),
    };
    record_event(port, pass, event);
    return verdict;
}
