/* Writes and checks the Ethernet, IPv4 and UDP headers for the ports that stand in for a host's stack. */
#include "fabric.h"

void write_ethernet(u8 *frame, u64 target, u64 source) {
    store(frame, 6, target);
    store(frame + 6, 8, source << 16 | ETHERTYPE_IPV4);
}

/* Writes the IPv4 and UDP headers. The UDP checksum is left out. */
void write_udp(u8 *frame, u32 source, u16 source_port, u32 target, u16 target_port, u32 payload) {
    u8 *ip = frame + ETHERNET_BYTES, *udp = ip + IPV4_BYTES;
    u32 total = IPV4_BYTES + UDP_BYTES + payload;
    const u32 version = 0x4500, dont_fragment = 0x4000, ttl_and_protocol = 64 << 8 | IPPROTO_UDP;
    u64 sum = (u64)version + total + dont_fragment + ttl_and_protocol + source + target;

    store(ip, 8, (u64)version << 48 | (u64)total << 32 | dont_fragment);
    store(ip + 8, 4, ttl_and_protocol << 16 | (u16)~fold(sum));
    store(ip + 12, 8, (u64)source << 32 | target);
    store(udp, 8, (u64)source_port << 48 | (u64)target_port << 32 | (u64)(UDP_BYTES + payload) << 16);
}

/* The UDP header of a frame that a host would accept, or NULL. */
const u8 *checked_udp(const u8 *frame, u32 length) {
    const u8 *ip = frame + ETHERNET_BYTES;
    if (length < UDP_FRAME_HEADERS || load(frame + 12, 2) != ETHERTYPE_IPV4 || ip[0] >> 4 != 4 ||
        ip[9] != IPPROTO_UDP)
        return NULL;
    u32 header = (ip[0] & 15u) * 4, total = (u32)load(ip + 2, 2);
    bool fragment = load(ip + 6, 2) & 0x3fff;
    if (header < IPV4_BYTES || total < header + UDP_BYTES || total > length - ETHERNET_BYTES || fragment)
        return NULL;
    const u8 *udp = ip + header;
    u32 size = (u32)load(udp + 4, 2);
    if (fold(sum_bytes(ip, header)) != 0xffff || size < UDP_BYTES || size > total - header)
        return NULL;
    if (load(udp + 6, 2) && fold(sum_bytes(ip + 12, 8) + IPPROTO_UDP + size + sum_bytes(udp, size)) != 0xffff)
        return NULL;
    return udp;
}
