// Picks the egress port. A packet that has another pipe to visit is recirculated. A leaf sends a packet that
// is marked meta.upward to the spine in hdr.cache.via. Any other follows the longest IPv4 prefix. With
// TUNNELS, a reply crosses no spine, and follows the default route to its client leaf.
//
// Pipeline: after every control that changes a packet's destination, in every program.
control Routing(inout headers_t hdr, inout metadata_t meta, inout ingress_intrinsic_metadata_for_tm_t ig_tm_md) {
    action forward(PortId_t port, bit<48> source, bit<48> next_hop) {
        ig_tm_md.ucast_egress_port = port;
        hdr.ethernet.src = source;
        hdr.ethernet.dst = next_hop;
        hdr.ipv4.ttl = hdr.ipv4.ttl - 1;
    }

    action unreachable() {
        meta.refusal = REFUSAL_NO_ROUTE;
    }

#ifdef TUNNELS
    // A client leaf's MAC address follows from its client's IPv4 address, so one route serves them all.
    action forward_to_client_leaf(PortId_t port, bit<48> source) {
        forward(port, source, 16w0x0200 ++ hdr.ipv4.dst);
    }
#define GOES_UP (meta.upward && hdr.cache.op != OP_REPLY)
#else
#define GOES_UP meta.upward
#endif

    table routes {
        key = { hdr.ipv4.dst: lpm @name("destination"); }
        actions = {
            forward;
#ifdef TUNNELS
            forward_to_client_leaf;
#endif
            @defaultonly unreachable;
        }
        const default_action = unreachable();
        size = ROUTES;
    }

#ifdef IS_LEAF
    table uplinks {
        key = { hdr.cache.via: exact @name("spine"); }
        actions = { forward; @defaultonly unreachable; }
        const default_action = unreachable();
        size = NODES;
    }
#endif

    apply {
        ig_tm_md.bypass_egress = 1;
        if (meta.refusal == REFUSAL_NONE) {
            if ((IS_COHERENCE(meta.task) || meta.task == TASK_DELIVER) && meta.port.walk == 1) {
                ig_tm_md.ucast_egress_port = meta.port.walk_port;
#ifdef IS_LEAF
            } else if (GOES_UP) {
                uplinks.apply();
#endif
            } else {
                routes.apply();
            }
        }
    }
}
