/* A worker's use of the shim's socket, bare or through a tunnel. */
#include "fast_path.h"

#include <errno.h>

void port_open(struct worker *worker) {
    const struct settings *settings = &worker->path->settings;
    struct port *port = &worker->port;
    port->is_segmenting = settings->may_segment && can_segment(settings->udp);
    port->to = socket_address(settings->address, settings->udp_port);
    for (u32 i = 0; i < BATCH; i++) {
        /* The extra byte shows that a datagram is too long. */
        port->parts[i] = (struct iovec){port->arrivals + i * MAX_ARRIVAL, MAX_DATAGRAM + 1};
        port->messages[i] = (message){.msg_hdr = {.msg_iov = port->parts + i, .msg_iovlen = 1}};
    }
}

/* Returns how many datagrams have come, up to BATCH. They last until the next call. */
u32 port_receive(struct worker *worker, struct datagram *datagrams) {
    const struct settings *settings = &worker->path->settings;
    struct port *port = &worker->port;
    if (settings->host_receive) {
        u32 ends[BATCH], count = settings->host_receive(settings->hosts[worker->index], port->arrivals, ends);
        for (u32 i = 0, start = 0; i < count; start = ends[i++])
            datagrams[i] = (struct datagram){port->arrivals + start, ends[i] - start};
        return count;
    }
    int count = receive_many(settings->udp, port->messages, BATCH);
    for (int i = 0; i < count; i++)
        datagrams[i] = (struct datagram){port->parts[i].iov_base, port->messages[i].msg_len};
    return count < 0 ? 0 : (u32)count;
}

/* Returns where to write a reply of that length, which the next `port_flush` sends. */
u8 *port_add_reply(struct worker *worker, u32 length) {
    struct port *port = &worker->port;
    if (port->count == BATCH || port->size + length > sizeof port->replies)
        port_flush(worker);
    port->lengths[port->count++] = length;
    port->size += length;
    return port->replies + port->size - length;
}

/* Sends the datagrams of a message that has failed one by one. Returns how many fail again. */
static u32 send_singly(int udp, struct port *port, const struct iovec *run, u32 length) {
    u32 unsent = 0;
    for (size_t at = 0; at < run->iov_len; at += length)
        unsent += sendto(udp, (u8 *)run->iov_base + at, length, MSG_DONTWAIT, (void *)&port->to, sizeof port->to) < 0;
    return unsent;
}

/* Sends each run of replies of one length as one message of segments. Returns how many replies fail. */
static u32 send_bare(int udp, struct port *port) {
    message messages[BATCH];
    struct iovec runs[BATCH];
    segment_control controls[BATCH];
    u32 lengths[BATCH], count = 0, unsent = 0;
    u8 *at = port->replies;
    for (u32 i = 0; i < port->count; at += port->lengths[i++]) {
        u32 length = port->lengths[i];
        if (port->is_segmenting && count && length == lengths[count - 1]) {
            runs[count - 1].iov_len += length;
            cut_into_segments(messages + count - 1, controls + count - 1, (u16)length);
            continue;
        }
        lengths[count] = length;
        runs[count] = (struct iovec){at, length};
        messages[count] = message_of(&port->to, runs + count);
        count++;
    }
    for (u32 done = 0; done < count;) {
        int sent = send_many(udp, messages + done, count - done);
        if (sent <= 0) {
            /* EIO means that the interface cannot segment. */
            port->is_segmenting &= errno != EIO;
            unsent += send_singly(udp, port, runs + done, lengths[done]);
            sent = 1;
        }
        done += (u32)sent;
    }
    return unsent;
}

void port_flush(struct worker *worker) {
    const struct settings *settings = &worker->path->settings;
    struct port *port = &worker->port;
    if (!port->count)
        return;
    if (settings->host_send)
        worker->counters.unsent +=
            settings->host_send(settings->hosts[worker->index], port->replies, port->lengths, port->count);
    else
        worker->counters.unsent += send_bare(settings->udp, port);
    port->count = port->size = 0;
}
