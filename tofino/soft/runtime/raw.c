/* A port on a network interface, through a packet socket.
 *
 * A veth hands over frames whose checksums and segmentation the sender left to "the hardware". The
 * socket describes that work in a virtio header, and it is done here, so hosts need no ethtool. */
#include "fabric.h"

#ifdef __linux__

#include <linux/if_packet.h>
#include <linux/virtio_net.h>
#include <sys/socket.h>

enum { MAX_OFFLOADED = ETHERNET_BYTES + 40 + 65535, GSO_UDP = 5 };
enum { PROTOCOL_TCP = 6, PROTOCOL_UDP = 17, TCP_FIN = 0x01, TCP_PSH = 0x08, TCP_CWR = 0x80 };

struct raw_buffers {
    u8 bytes[HEADROOM + MAX_OFFLOADED];
};

int port_attach_raw(struct device *device, uint32_t number, int fd) {
    struct fabric *fabric = device->fabric;
    struct port *port = port_of(device, number);
    lock(fabric);
    if (!fabric->raw)
        fabric->raw = malloc(sizeof *fabric->raw);
    port->fd = fd;
    int error = fabric->raw ? poller_add(fabric->poller, port) : ENOMEM;
    if (!error)
        port->attachment = RAW;
    unlock(fabric);
    return error;
}

/* The checksum field holds the sum of the pseudo-header. */
static void finish_checksum(u8 *frame, size_t length, const struct virtio_net_hdr *work) {
    u16 checksum = (u16)~fold(sum_bytes(frame + work->csum_start, length - work->csum_start));
    store(frame + work->csum_start + work->csum_offset, 2, checksum ? checksum : 0xffff);
}

/* Cuts TCP or UDP over IPv4 or IPv6 into the frames that a network card would send. */
static bool segment(struct port *port, const u8 *whole, size_t length, const struct virtio_net_hdr *work) {
    unsigned kind = work->gso_type & ~VIRTIO_NET_HDR_GSO_ECN;
    bool tcp = kind == VIRTIO_NET_HDR_GSO_TCPV4 || kind == VIRTIO_NET_HDR_GSO_TCPV6;
    size_t start = work->csum_start;
    if ((!tcp && kind != GSO_UDP) || start < ETHERNET_BYTES + 20 || start + (tcp ? 20 : 8) > length)
        return false;
    bool ipv4 = load(whole + 12, 2) == 0x0800, ipv6 = load(whole + 12, 2) == 0x86dd;
    size_t ip_header = ipv4 ? (whole[ETHERNET_BYTES] & 15u) * 4 : 40;
    size_t headers = start + (tcp ? (whole[start + 12] >> 4) * 4u : 8);
    if ((!ipv4 && !ipv6) || start != ETHERNET_BYTES + ip_header || start + work->csum_offset + 2 > headers ||
        !work->gso_size || headers + work->gso_size > MAX_FRAME)
        return false;

    u8 *frame = port->device->fabric->arrival.frame, *ip = frame + ETHERNET_BYTES, *transport = frame + start;
    for (size_t at = headers, index = 0; at < length; at += work->gso_size, index++) {
        size_t payload = length - at < work->gso_size ? length - at : work->gso_size;
        size_t size = headers + payload;
        memcpy(frame, whole, headers);
        memcpy(frame + headers, whole + at, payload);
        if (ipv4) {
            store(ip + 2, 2, size - ETHERNET_BYTES);
            store(ip + 4, 2, load(ip + 4, 2) + index);
            store(ip + 10, 2, 0);
            store(ip + 10, 2, (u16)~fold(sum_bytes(ip, ip_header)));
        } else {
            store(ip + 4, 2, size - start);
        }
        if (tcp) {
            store(transport + 4, 4, load(transport + 4, 4) + at - headers);
            transport[13] &= (u8)~((index ? TCP_CWR : 0) | (at + payload < length ? TCP_FIN | TCP_PSH : 0));
        } else {
            store(transport + 4, 2, size - start);
        }
        u64 addresses = ipv4 ? sum_bytes(ip + 12, 8) : sum_bytes(ip + 8, 32);
        u64 pseudo_header = addresses + (tcp ? PROTOCOL_TCP : PROTOCOL_UDP) + size - start;
        store(transport + work->csum_offset, 2, fold(pseudo_header));
        finish_checksum(frame, size, work);
        receive(port, frame, size);
    }
    return true;
}

static bool accept_frame(struct port *port, u8 *frame, size_t length, const struct virtio_net_hdr *work) {
    if (length > MAX_OFFLOADED)
        return false;
    if (work->gso_type != VIRTIO_NET_HDR_GSO_NONE)
        return segment(port, frame, length, work);
    if (work->flags & VIRTIO_NET_HDR_F_NEEDS_CSUM) {
        if ((size_t)work->csum_start + work->csum_offset + 2 > length)
            return false;
        finish_checksum(frame, length, work);
    }
    receive(port, frame, length);
    return true;
}

void raw_receive(struct port *port) {
    u8 *frame = port->device->fabric->raw->bytes + HEADROOM;
    for (int i = 0; i < BATCH; i++) {
        struct virtio_net_hdr work;
        struct sockaddr_ll from;
        struct iovec parts[] = {{&work, sizeof work}, {frame, MAX_OFFLOADED}};
        struct msghdr message = {
            .msg_name = &from, .msg_namelen = sizeof from, .msg_iov = parts, .msg_iovlen = 2};
        ssize_t size = recvmsg(port->fd, &message, MSG_DONTWAIT | MSG_TRUNC);
        if (size < (ssize_t)sizeof work)
            return;
        if (from.sll_pkttype == PACKET_OUTGOING)
            continue;
        if (!accept_frame(port, frame, (size_t)size - sizeof work, &work))
            port->counters.rx_dropped++;
    }
}

bool raw_send(struct port *port, const u8 *frame, u32 length) {
    struct virtio_net_hdr no_work = {0};
    struct iovec parts[] = {{&no_work, sizeof no_work}, {(void *)frame, length}};
    return sendmsg(port->fd, &(struct msghdr){.msg_iov = parts, .msg_iovlen = 2}, MSG_DONTWAIT) >= 0;
}

#else

/* Packet sockets are Linux's own, so no port is ever RAW. */

int port_attach_raw(struct device *device, uint32_t number, int fd) {
    (void)device, (void)number, (void)fd;
    return ENOTSUP;
}

void raw_receive(struct port *port) {
    (void)port;
}

bool raw_send(struct port *port, const u8 *frame, u32 length) {
    (void)port, (void)frame, (void)length;
    return false;
}

#endif
