// Parses Ethernet, IPv4, UDP and, on the service port, the DistCache header. Coherence packets also have a
// coherence header, and only their values are parsed. The key itself is never parsed: a switch uses its
// digest.
//
// Pipeline: before the Ingress control, in every program. It drops nothing: admission.p4 decides.
#define EXTRACT_BLOCK(n) packet.extract(hdr.block##n);

#ifdef IS_APPLIANCE
#define FIRST_IPV4 outer_ipv4
#else
#define FIRST_IPV4 ipv4
#endif

parser IngressParser(
        packet_in packet,
        out headers_t hdr,
        out metadata_t meta,
        out ingress_intrinsic_metadata_t ig_intr_md) {
    Checksum() ipv4_checksum;
#ifdef IS_APPLIANCE
    Checksum() outer_checksum;
#endif

    state start {
        packet.extract(ig_intr_md);
        meta.port = port_metadata_unpack<port_t>(packet);
        meta.upward = false;
        transition ethernet;
    }

    state ethernet {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.type) {
            ETHERTYPE_IPV4: FIRST_IPV4;
            default: accept;
        }
    }

#ifdef IS_APPLIANCE
    // Anything but an unprotected, unfragmented datagram of a tunnel is left without an inner IPv4 header.
    state outer_ipv4 {
        packet.extract(hdr.outer_ipv4);
        outer_checksum.add(hdr.outer_ipv4);
        meta.bad_outer_checksum = outer_checksum.verify();
        transition select(
                hdr.outer_ipv4.version, hdr.outer_ipv4.ihl, hdr.outer_ipv4.flags, hdr.outer_ipv4.offset,
                hdr.outer_ipv4.protocol) {
            (4, 5, 0 &&& 1, 0, PROTOCOL_UDP): outer_udp;
            default: accept;
        }
    }

    state outer_udp {
        packet.extract(hdr.outer_udp);
        transition select(packet.lookahead<bit<32>>()) {
            TUNNEL_WHOLE_PACKET: tunnel;
            default: accept;
        }
    }

    state tunnel {
        packet.extract(hdr.tunnel);
        transition select(hdr.tunnel.protection) {
            TUNNEL_UNPROTECTED: ipv4;
            default: accept;
        }
    }
#endif

    state ipv4 {
        packet.extract(hdr.ipv4);
        ipv4_checksum.add(hdr.ipv4);
        meta.bad_checksum = ipv4_checksum.verify();
        transition select(hdr.ipv4.ihl, hdr.ipv4.offset, hdr.ipv4.protocol) {
            (5, 0, PROTOCOL_UDP): udp;
            default: accept;
        }
    }

    state udp {
        packet.extract(hdr.udp);
        transition select(hdr.udp.dst) {
            SERVICE_PORT: cache;
            default: accept;
        }
    }

    state cache {
        packet.extract(hdr.cache);
        transition select(hdr.cache.op) {
            OP_INVALIDATE: invalidation;
            OP_UPDATE: update;
            OP_REPLACE: update;
            OP_INSTALL: update;
            default: accept;
        }
    }

    state invalidation {
        packet.extract(hdr.coherence);
        transition accept;
    }

    state update {
        packet.extract(hdr.coherence);
        EACH_BLOCK(EXTRACT_BLOCK)
        transition accept;
    }
}
