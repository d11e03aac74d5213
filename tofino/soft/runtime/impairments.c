/* Loses and delays the frames that a port sends, or those that it receives, while its link stays up. */
#include "fabric.h"

enum { PPM = 1000000, MAX_DELAYED_BYTES = 32 << 20 };

struct delayed {
    struct delayed *next;
    u64 time;
    u32 length, passes;
    u8 bytes[]; /* HEADROOM, then the frame */
};

/* One direction of a port. A frame leaves `delay` after it came, so a new delay applies to those that wait
 * too, and none overtakes another. */
struct impairment {
    struct impairment *next;
    struct port *port;
    enum direction direction;
    u32 loss_ppm;
    u64 delay, random;
    struct delayed *head, *tail;
    size_t bytes;
};

static size_t size_of(u32 length) {
    return sizeof(struct delayed) + HEADROOM + length;
}

/* Sets the fabric's `next_release`, and returns the impairment whose frame is due then. */
static struct impairment *schedule(struct fabric *fabric) {
    struct impairment *first = NULL;
    fabric->next_release = NEVER;
    for (struct impairment *each = fabric->impairments; each; each = each->next)
        if (each->head && each->head->time + each->delay < fabric->next_release) {
            fabric->next_release = each->head->time + each->delay;
            first = each;
        }
    return first;
}

/* Returns false if the frame goes on at once, and true if it was delayed or lost. */
bool impairment_holds(struct impairment *impairment, const struct pass *pass, u32 passes) {
    struct port *port = impairment->port;
    struct fabric *fabric = port->device->fabric;
    bool lost = draw(&impairment->random) % PPM < impairment->loss_ppm;
    if (!lost && !impairment->delay && !impairment->head)
        return false;
    size_t size = size_of(pass->length);
    struct delayed *frame = lost || impairment->bytes + size > MAX_DELAYED_BYTES ? NULL : malloc(size);
    if (!frame) {
        drop(port, impairment->direction, pass, IMPAIRED);
        return true;
    }
    *frame = (struct delayed){.time = fabric->now, .length = pass->length, .passes = passes};
    memcpy(frame->bytes + HEADROOM, pass->frame, pass->length);
    *(impairment->head ? &impairment->tail->next : &impairment->head) = frame;
    impairment->tail = frame;
    impairment->bytes += size;
    if (impairment->head == frame)
        schedule(fabric);
    return true;
}

/* Sends on the frame that is due at `next_release`. */
void impairments_release(struct fabric *fabric) {
    struct impairment *impairment = schedule(fabric);
    struct delayed *frame = impairment->head;
    fabric->now = max_u64(fabric->now, fabric->next_release);
    impairment->head = frame->next;
    impairment->bytes -= size_of(frame->length);
    schedule(fabric);
    struct pass pass = {.frame = frame->bytes + HEADROOM, .length = frame->length};
    leave_delay(impairment->port, impairment->direction, &pass, frame->passes);
    free(frame);
}

static void impairment_free(struct impairment *impairment) {
    struct fabric *fabric = impairment->port->device->fabric;
    for (struct delayed *frame = impairment->head, *next; frame; frame = next) {
        next = frame->next;
        free(frame);
    }
    struct impairment **at = &fabric->impairments;
    while (*at != impairment)
        at = &(*at)->next;
    *at = impairment->next;
    impairment->port->impairments[impairment->direction] = NULL;
    free(impairment);
    fabric->hooks--;
    schedule(fabric);
}

void impairments_free(struct port *port) {
    for (enum direction direction = RX; direction <= TX; direction++)
        if (port->impairments[direction])
            impairment_free(port->impairments[direction]);
}

static struct impairment *impairment_of(struct port *port, enum direction direction) {
    struct fabric *fabric = port->device->fabric;
    struct impairment **slot = &port->impairments[direction];
    if (!*slot && (*slot = malloc(sizeof **slot))) {
        **slot = (struct impairment){
            .next = fabric->impairments, .port = port, .direction = direction, .random = draw(&fabric->seed)};
        fabric->impairments = *slot;
        fabric->hooks++;
    }
    return *slot;
}

int port_impair(struct device *device, uint32_t number, bool sending, uint32_t loss_ppm, uint32_t delay_us) {
    struct fabric *fabric = device->fabric;
    struct port *port = port_of(device, number);
    enum direction direction = sending ? TX : RX;
    bool wanted = loss_ppm || delay_us;
    lock_for_frames(fabric);
    struct impairment *impairment = wanted ? impairment_of(port, direction) : port->impairments[direction];
    if (impairment) {
        impairment->loss_ppm = loss_ppm;
        impairment->delay = (u64)delay_us * 1000;
        schedule(fabric);
        serve(fabric, fabric->now);
        if (!wanted)
            impairment_free(impairment);
    }
    unlock_after_frames(fabric);
    return wanted && !impairment ? ENOMEM : 0;
}
