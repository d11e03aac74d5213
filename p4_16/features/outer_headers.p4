// Ends an appliance's tunnels: it decides by the outer headers what a datagram may do, and rewrites them for
// the way out. The chip cannot authenticate a datagram, so it has to believe the outer source address.
//
// Pipeline: in appliance.p4 only. TunnelSource comes before cache.p4, TunnelFilter right after it, and
// TunnelRouting takes the place of routing.p4.

// Finds out who sent a datagram. It runs in the first stage, beside admission.p4, as a stage of its own would
// leave the value too few ALUs. So its verdict comes too late to keep a packet from cache.p4, and it withholds
// the slot generation instead: no slot takes a coherence packet that names generation zero.
control TunnelSource(in headers_t hdr, inout metadata_t meta) {
    action lower_node() {
        meta.sender = SENDER_LOWER_NODE;
        meta.tenancy = hdr.coherence.spine_tenancy;
    }

    action reader() {
        meta.sender = SENDER_READER;
        meta.tenancy = 0;
    }

    action stray() {
        meta.sender = SENDER_STRAY;
        meta.tenancy = 0;
    }

    // An entry for each lower node's endpoint, and a last one for any source. All name this switch's endpoint.
    table senders {
        key = {
            meta.bad_outer_checksum: exact @name("bad_checksum");
            hdr.outer_ipv4.dst: exact @name("address");
            hdr.outer_udp.dst: exact @name("udp_port");
            hdr.outer_ipv4.src: ternary @name("source_address");
            hdr.outer_udp.src: ternary @name("source_udp_port");
        }
        actions = { lower_node; reader; @defaultonly stray; }
        const default_action = stray();
        size = NODES + 1;
    }

    apply {
        senders.apply();
    }
}

// Lets anyone read, and only a lower node send coherence packets. Writes and replies bypass the upper layer,
// and an appliance routes no other traffic.
control TunnelFilter(inout metadata_t meta) {
    action refuse(refusal_t refusal) {
        meta.task = TASK_NONE;
        meta.refusal = refusal;
    }

    // The first rule that matches wins. The masks of the tasks match both reads, and both coherence packets.
    table rules {
        key = {
            meta.bad_outer_checksum: ternary;
            meta.refusal: ternary;
            meta.sender: ternary;
            meta.task: ternary;
        }
        actions = { refuse; NoAction; }
        const entries = {
            (true, _, _, _): refuse(REFUSAL_MALFORMED);
            (_, REFUSAL_NONE, SENDER_READER, TASK_READ &&& 0xE): NoAction();
            (_, REFUSAL_NONE, SENDER_LOWER_NODE, TASK_READ &&& 0xE): NoAction();
            (_, REFUSAL_NONE, SENDER_LOWER_NODE, TASK_INVALIDATE &&& 0xE): NoAction();
            (_, REFUSAL_NONE, _, _): refuse(REFUSAL_FORBIDDEN);
        }
        const default_action = NoAction();
        size = 8;
    }

    apply {
        rules.apply();
    }
}

// Sends a hit back to whoever sent the read, and any other packet to the lower node of its inner destination.
control TunnelRouting(
        inout headers_t hdr, inout metadata_t meta, inout ingress_intrinsic_metadata_for_tm_t ig_tm_md) {
    action send_to(bit<32> address, bit<16> udp_port) {
        hdr.outer_ipv4.src = hdr.outer_ipv4.dst;
        hdr.outer_ipv4.dst = address;
        hdr.outer_udp.src = hdr.outer_udp.dst;
        hdr.outer_udp.dst = udp_port;
    }

    action send_back() {
        bit<32> address = hdr.outer_ipv4.src;
        bit<16> udp_port = hdr.outer_udp.src;
        send_to(address, udp_port);
    }

    action unreachable() {
        meta.refusal = REFUSAL_NO_ROUTE;
    }

    // Maps a server's address to the endpoint of its lower node.
    table endpoints {
        key = { hdr.ipv4.dst: exact @name("destination"); }
        actions = { send_to; @defaultonly unreachable; }
        const default_action = unreachable();
        size = ROUTES;
    }

    // The switch's identity in the tunnels is also its MAC address. The outer UDP checksum is left out, like the
    // inner one.
    action leave(PortId_t port, bit<48> identity, bit<48> gateway) {
        ig_tm_md.ucast_egress_port = port;
        hdr.ethernet.src = identity;
        hdr.ethernet.dst = gateway;
        hdr.outer_ipv4.ttl = 64;
        hdr.outer_udp.checksum = 0;
        hdr.tunnel.sender = identity;
    }

    // Holds the one way into the network, as its default action.
    table uplink {
        actions = { leave; NoAction; }
        default_action = NoAction();
        size = 1;
    }

    action fit_around_inner() {
        hdr.outer_ipv4.length = hdr.ipv4.length + OUTER_BYTES;
        hdr.outer_udp.length = hdr.ipv4.length + OUTER_UDP_BYTES;
        hdr.ipv4.ttl = hdr.ipv4.ttl - 1;
    }

    apply {
        ig_tm_md.bypass_egress = 1;
        uplink.apply();
        if (meta.refusal == REFUSAL_NONE) {
            // TunnelFilter has refused every reply that this switch did not make.
            if (hdr.cache.op == OP_REPLY) {
                send_back();
            } else {
                endpoints.apply();
            }
        }
        fit_around_inner();
    }
}
