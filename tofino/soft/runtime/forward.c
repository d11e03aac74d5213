/* Forwards a frame: through ingress, a queue and egress, and over a link to the next switch's ingress.
 *
 * The path is compiled twice, by the constant `hooked`. Only that copy looks for impairments and recorders,
 * and frames take it only while the fabric has some. */
#include "fabric.h"

void drop(struct port *port, enum direction direction, const struct pass *pass, enum loss loss) {
    ++*(direction == TX ? &port->counters.tx_dropped : &port->counters.rx_dropped);
    record_loss(port, pass, loss);
}

/* Runs one pipeline. If the frame goes on, it is then in the scratch buffer that it did not come from. */
INLINE bool run(struct port *port, enum direction direction, struct pass *pass, bool hooked) {
    struct device *device = port->device;
    struct buffer *scratch = device->fabric->scratch;
    pass->out = scratch[pass->frame == scratch[0].frame].frame;
    pass->now = device->fabric->now;
    switch (hooked ? record_pass(port, direction, pass)
                   : pipeline_of(device->program, direction)(&device->state, pass)) {
    case FORWARD:
        if (pass->out_length > MAX_FRAME)
            break;
        pass->frame = pass->out;
        pass->length = pass->out_length;
        return true;
    case DROP_PARSER:
        device->counters.parser_errors++;
        return false;
    case DROP_PROGRAM:
        device->counters.program_drops++;
        return false;
    case DROP_NO_PORT:
        device->counters.no_egress_port++;
        return false;
    }
    device->counters.too_long++;
    record_loss(port, pass, TOO_LONG);
    return false;
}

/* Returns the port by which the frame is to leave, or NULL. */
INLINE struct port *ingress(struct port *port, struct pass *pass, bool hooked) {
    struct device *device = port->device;
    if (hooked)
        record_frame(port, pass);
    port->counters.rx_frames++;
    port->counters.rx_bytes += pass->length + FCS_BYTES;
    pass->port = port->number;
    pass->has_digest = false;
    bool forwarded = run(port, RX, pass, hooked);
    if (pass->has_digest)
        push_digest(device, port->number >> PIPE_SHIFT, pass->digest);
    if (!forwarded)
        return NULL;
    if (pass->port >> PIPE_SHIFT >= device->pipes || pass->port % (1 << PIPE_SHIFT) >= PORTS_PER_PIPE) {
        device->counters.no_egress_port++;
        record_loss(port, pass, NO_SUCH_PORT);
        return NULL;
    }
    pass->enqueue_time = pass->now;
    pass->enqueue_depth = pass->dequeue_depth = 0;
    return port_of(device, pass->port);
}

INLINE bool transmit(struct port *port, const u8 *frame, u32 length) {
    switch (port->attachment) {
    case UNATTACHED:
        return keep_emitted(port, frame, length);
    case UDP:
        return udp_send(port, frame, length);
    case RAW:
        return raw_send(port, frame, length);
    case TUNNEL:
        return tunnel_send(port, frame, length);
    default:
        return true;
    }
}

/* Puts a frame on the wire. Returns the port at which it arrives next, or NULL. */
INLINE struct port *depart(struct port *port, const struct pass *pass, bool hooked) {
    if (!transmit(port, pass->frame, pass->length)) {
        drop(port, TX, pass, NOT_ACCEPTED);
        return NULL;
    }
    /* A recirculated frame is captured when it comes back in. */
    if (hooked && port->peer != port)
        record_frame(port, pass);
    port->counters.tx_frames++;
    port->counters.tx_bytes += pass->length + FCS_BYTES;
    return port->peer;
}

INLINE bool impaired(struct port *port, enum direction direction, const struct pass *pass, u32 passes) {
    return port->impairments[direction] && impairment_holds(port->impairments[direction], pass, passes);
}

/* Returns the port at which the frame arrives next, or NULL. */
INLINE struct port *egress(struct port *port, struct pass *pass, u32 passes, bool hooked) {
    if (!is_up(port)) {
        drop(port, TX, pass, LINK_DOWN);
        return NULL;
    }
    if (!pass->bypass_egress && !run(port, TX, pass, hooked))
        return NULL;
    return hooked && impaired(port, TX, pass, passes) ? NULL : depart(port, pass, hooked);
}

/* Takes a frame through one switch. Returns the port at which it arrives next, or NULL. */
INLINE struct port *cross(struct port *port, struct pass *pass, u32 passes, bool hooked) {
    if (passes > MAX_PASSES) {
        port->device->counters.loops++;
        record_loss(port, pass, LOOP);
        return NULL;
    }
    port = ingress(port, pass, hooked);
    if (!port || (port->queues && queues_hold(port, pass, passes)))
        return NULL;
    return egress(port, pass, passes, hooked);
}

static __attribute__((noinline)) void travel_hooked(struct port *port, struct pass *pass, u32 passes) {
    while (port && !impaired(port, RX, pass, passes))
        port = cross(port, pass, ++passes, true);
}

static void travel(struct port *port, struct pass *pass, u32 passes) {
    if (unlikely(port && port->device->fabric->hooks))
        travel_hooked(port, pass, passes);
    else
        while (port)
            port = cross(port, pass, ++passes, false);
}

/* Forwards a frame that has arrived at a port. One longer than MAX_FRAME is only counted, and not read. */
void receive(struct port *port, u8 *frame, size_t length) {
    struct pass pass = {.frame = frame, .length = (u32)length};
    if (length > MAX_FRAME)
        port->counters.rx_dropped++;
    else if (!is_up(port))
        drop(port, RX, &pass, LINK_DOWN);
    else
        travel(port, &pass, 0);
}

void leave_queue(struct port *port, struct pass *pass, u32 passes) {
    travel(egress(port, pass, passes, port->device->fabric->hooks), pass, passes);
}

void leave_delay(struct port *port, enum direction direction, struct pass *pass, u32 passes) {
    if (!is_up(port))
        drop(port, direction, pass, LINK_DOWN);
    else if (direction == TX)
        travel_hooked(depart(port, pass, true), pass, passes);
    else
        travel_hooked(cross(port, pass, passes + 1, true), pass, passes + 1);
}
