/* A port on a UDP socket. It acts as the network stack of the host there: datagrams gain and lose their
 * Ethernet, IPv4 and UDP headers. */
#include "fabric.h"

enum { OUTBOX = 2 * BATCH, MAX_ALIASES = 16, MAX_PAYLOAD = MAX_FRAME - UDP_FRAME_HEADERS };

/* A further address of a host. One real socket has it to itself. */
struct udp_alias {
    u32 address, peer;
    u16 peer_port;
};

struct udp_host {
    u32 address, gateway, peer;
    u16 gateway_port, peer_port;
    bool is_restricted; /* only the senders that are listed already may send */
    u32 alias_count;
    struct udp_alias aliases[MAX_ALIASES];
    u32 senders[1 << 16]; /* the real address that last sent from each port */
};

struct datagram {
    struct port *port;
    struct sockaddr_in address;
    struct iovec payload;
    u32 frame_length;
};

struct udp_batches {
    message inbox[BATCH];
    struct datagram in[BATCH], out[OUTBOX];
    u32 out_count, out_size;
    struct buffer frames[BATCH];
    u8 out_bytes[OUTBOX * 1024 + MAX_FRAME];
};

static struct udp_batches *new_batches(void) {
    struct udp_batches *batches = calloc(1, sizeof *batches);
    for (int i = 0; batches && i < BATCH; i++) {
        /* One byte more than fits shows that a datagram is too long. */
        batches->in[i].payload =
            (struct iovec){batches->frames[i].frame + UDP_FRAME_HEADERS, MAX_PAYLOAD + 1};
        batches->inbox[i] = message_of(&batches->in[i].address, &batches->in[i].payload);
    }
    return batches;
}

int port_attach_udp(struct device *device, uint32_t number, int fd, uint32_t address, uint32_t gateway,
                    uint16_t gateway_port, uint32_t peer, uint16_t peer_port) {
    struct fabric *fabric = device->fabric;
    struct port *port = port_of(device, number);
    struct udp_host *host = calloc(1, sizeof *host);
    lock(fabric);
    if (!fabric->udp)
        fabric->udp = new_batches();
    port->fd = fd;
    int error = host && fabric->udp ? poller_add(fabric->poller, port) : ENOMEM;
    if (error) {
        free(host);
    } else {
        host->address = address;
        host->gateway = gateway;
        host->gateway_port = gateway_port;
        host->peer = peer;
        host->peer_port = peer_port;
        port->host = host;
        port->attachment = UDP;
    }
    unlock(fabric);
    return error;
}

int port_add_udp_alias(struct device *device, uint32_t number, uint32_t address, uint32_t peer,
                       uint16_t peer_port) {
    lock(device->fabric);
    struct udp_host *host = port_of(device, number)->host;
    int error = !host || host->alias_count == MAX_ALIASES ? EINVAL : 0;
    if (!error)
        host->aliases[host->alias_count++] = (struct udp_alias){address, peer, peer_port};
    unlock(device->fabric);
    return error;
}

int port_admit_udp(struct device *device, uint32_t number, uint32_t sender, uint16_t sender_port) {
    lock(device->fabric);
    struct udp_host *host = port_of(device, number)->host;
    if (host) {
        if (!host->is_restricted)
            memset(host->senders, 0, sizeof host->senders);
        host->is_restricted = true;
        host->senders[sender_port] = sender;
    }
    unlock(device->fabric);
    return host ? 0 : EINVAL;
}

/* The address from which the host sends this real socket's datagrams. */
static u32 source_address(const struct udp_host *host, u32 sender, u16 sender_port) {
    for (const struct udp_alias *alias = host->aliases; alias < host->aliases + host->alias_count; alias++)
        if (alias->peer == sender && alias->peer_port == sender_port)
            return alias->address;
    return host->address;
}

static u64 mac_of(u32 address) {
    return (u64)0x0200 << 32 | address;
}

void udp_receive(struct port *port) {
    struct udp_batches *batches = port->device->fabric->udp;
    int count = receive_many(port->fd, batches->inbox, BATCH);
    for (int i = 0; i < count; i++) {
        const struct sockaddr_in *sender = &batches->in[i].address;
        u16 source_port = ntohs(sender->sin_port);
        u32 payload = batches->inbox[i].msg_len;
        if (port->host->is_restricted && port->host->senders[source_port] != ntohl(sender->sin_addr.s_addr))
            continue;
        port->host->senders[source_port] = ntohl(sender->sin_addr.s_addr);
        u32 source = source_address(port->host, ntohl(sender->sin_addr.s_addr), source_port);
        u8 *frame = batches->frames[i].frame;
        write_ethernet(frame, mac_of(port->host->gateway), mac_of(port->host->address));
        write_udp(frame, source, source_port, port->host->gateway, port->host->gateway_port, payload);
        receive(port, frame, UDP_FRAME_HEADERS + payload);
    }
}

bool udp_send(struct port *port, const u8 *frame, u32 length) {
    const struct udp_host *host = port->host;
    const u8 *udp = checked_udp(frame, length);
    if (!udp)
        return false;
    u16 target_port = host->peer_port ? host->peer_port : (u16)load(udp + 2, 2);
    u32 target = host->peer_port ? host->peer : host->senders[target_port];
    for (const struct udp_alias *alias = host->aliases; alias < host->aliases + host->alias_count; alias++)
        if (alias->address == load(frame + ETHERNET_BYTES + 16, 4)) {
            target = alias->peer;
            target_port = alias->peer_port;
        }
    if (!target)
        return false;

    struct udp_batches *batches = port->device->fabric->udp;
    u32 size = (u32)load(udp + 4, 2) - UDP_BYTES;
    if (batches->out_count == OUTBOX || batches->out_size + size > sizeof batches->out_bytes)
        udp_flush(port->device->fabric);
    batches->out[batches->out_count++] = (struct datagram){
        .port = port,
        .address = socket_address(target, target_port),
        .payload = {memcpy(batches->out_bytes + batches->out_size, udp + UDP_BYTES, size), size},
        .frame_length = length,
    };
    batches->out_size += size;
    return true;
}

/* Sends all that waits for one port, in order. What the socket refuses is recounted as dropped. */
static void flush_port(struct udp_batches *batches, struct port *port) {
    message messages[OUTBOX];
    u32 lengths[OUTBOX], count = 0;
    for (struct datagram *each = batches->out; each < batches->out + batches->out_count; each++)
        if (each->port == port) {
            each->port = NULL;
            lengths[count] = each->frame_length;
            messages[count++] = message_of(&each->address, &each->payload);
        }
    for (u32 done = 0; done < count;) {
        int sent = send_many(port->fd, messages + done, count - done);
        if (sent > 0) {
            done += (u32)sent;
            continue;
        }
        port->counters.tx_frames--;
        port->counters.tx_bytes -= lengths[done++] + FCS_BYTES;
        port->counters.tx_dropped++;
    }
}

void udp_flush(struct fabric *fabric) {
    struct udp_batches *batches = fabric->udp;
    if (!batches)
        return;
    for (u32 i = 0; i < batches->out_count; i++)
        if (batches->out[i].port)
            flush_port(batches, batches->out[i].port);
    batches->out_count = batches->out_size = 0;
}
