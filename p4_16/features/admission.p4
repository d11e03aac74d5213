// Classifies each packet by its headers and by the role of the port that it came in on. It sets meta.task,
// which tells the later controls what to do, or meta.refusal, which has drops.p4 drop the packet.
// (Which keys enter the cache is the agent's decision, and has nothing to do with this control.)
//
// Pipeline: first, in every program.
control Admission(inout headers_t hdr, inout metadata_t meta, in bit<16> parser_error) {
    action refuse(refusal_t refusal) {
        meta.task = TASK_NONE;
        meta.refusal = refusal;
    }

    // The packet needs nothing but IPv4 routing.
    action plain() {
        meta.task = TASK_NONE;
        meta.refusal = REFUSAL_NONE;
    }

    // The chip cannot checksum a payload that it has not parsed, so DistCache packets have no UDP checksum.
    action handle(task_t task) {
        meta.task = task;
        meta.refusal = REFUSAL_NONE;
        hdr.udp.checksum = 0;
    }

    // The leaf backs the spine up: it may also answer a read that found no valid copy there.
    action read_at_leaf() {
        handle(TASK_READ);
        hdr.cache.copy = COPY_LEAF;
    }

#ifdef IS_LEAF
#define THIS_LAYER COPY_LEAF
#else
#define THIS_LAYER COPY_SPINE
#endif

// The leading columns of a rule. ANY_IPV4 matches a well-formed IPv4 header without options, and OURS an
// unfragmented DistCache packet of this wire version. OURS is followed by the role, the operation, the
// copy, and whether the packet has another pipe to visit.
#define ANY_IPV4 0, true, 4, 5, false, _
#define OURS ANY_IPV4, true, 0, WIRE_VERSION

    // The first rule that matches wins.
    table rules {
        key = {
            parser_error: ternary;
            hdr.ipv4.isValid(): ternary;
            hdr.ipv4.version: ternary;
            hdr.ipv4.ihl: ternary;
            meta.bad_checksum: ternary;
            hdr.ipv4.ttl: ternary;
            hdr.cache.isValid(): ternary;
            hdr.ipv4.flags[0:0]: ternary @name("more_fragments");
            hdr.cache.version: ternary;
            meta.port.role: ternary;
            hdr.cache.op: ternary;
            hdr.cache.copy: ternary;
            meta.port.walk: ternary;
        }
        actions = { refuse; plain; handle; read_at_leaf; }
        const entries = {
            (0, true, 4, 5, false, 0 &&& 0xFE, _, _, _, _, _, _, _): refuse(REFUSAL_EXPIRED);
            (_, _, _, _, _, _, _, _, _, 0, _, _, _): refuse(REFUSAL_FORBIDDEN);
#ifdef TUNNELS
            (ANY_IPV4, false, _, _, _, _, _, _): refuse(REFUSAL_UNSUPPORTED);
#else
            (ANY_IPV4, false, _, _, _, _, _, _): plain();
#endif

            (OURS, ROLE_CLIENT, OP_CLASS_REQUEST &&& OP_CLASS_MASK, _, _): handle(TASK_DISPATCH);

            (OURS, ROLE_DOWNLINK, OP_GET, COPY_SPINE, _): handle(TASK_READ);
            (OURS, ROLE_DOWNLINK, OP_GET, _, _): handle(TASK_PASS_READ);
            (OURS, ROLE_DOWNLINK, OP_CLASS_REQUEST &&& OP_CLASS_MASK, _, _): handle(TASK_PASS_WRITE);
            (OURS, ROLE_DOWNLINK, OP_REPLY, _, _): handle(TASK_PASS_REPLY);
            (OURS, ROLE_DOWNLINK, OP_INVALIDATE, _, _): handle(TASK_INVALIDATE);
            (OURS, ROLE_DOWNLINK, OP_UPDATE, _, _): handle(TASK_UPDATE);
            // A REPLACE invalidates every pipe that it visits, but the last pipe of its last holder.
            (OURS, ROLE_DOWNLINK, OP_REPLACE, THIS_LAYER, 0): handle(TASK_UPDATE);
            (OURS, ROLE_DOWNLINK, OP_REPLACE, _, _): handle(TASK_INVALIDATE);

            // With tunnels an uplink may lead to an appliance, whose datagrams are not authenticated. So it takes
            // only what an upper node sends, and nothing can be written through it.
#if !defined(TUNNELS) || defined(HAS_CACHE)
            (OURS, ROLE_UPLINK, OP_GET, _, _): read_at_leaf();
#endif
#ifndef TUNNELS
            (OURS, ROLE_UPLINK, OP_CLASS_REQUEST &&& OP_CLASS_MASK, _, _): handle(TASK_PASS_WRITE);
#endif
#if !defined(TUNNELS) || defined(IS_CLIENT_LEAF)
            (OURS, ROLE_UPLINK, OP_REPLY, _, _): handle(TASK_DELIVER);
#endif
#if !defined(TUNNELS) || defined(HAS_CACHE)
            (OURS, ROLE_UPLINK, OP_INSTALL, _, _): handle(TASK_UPDATE);
            (OURS, ROLE_UPLINK, OP_ACK, _, _): plain();
#endif

#if defined(TUNNELS) && defined(IS_LEAF)
            (OURS, ROLE_CLIENT_LEAVES, OP_GET, _, _): read_at_leaf();
            (OURS, ROLE_CLIENT_LEAVES, OP_CLASS_REQUEST &&& OP_CLASS_MASK, _, _): handle(TASK_PASS_WRITE);
#elif defined(TUNNELS)
            (OURS, ROLE_CLIENT_LEAVES, OP_GET, COPY_SPINE, _): handle(TASK_READ);
#endif

            (OURS, ROLE_SERVER, OP_REPLY, _, _): handle(TASK_PASS_REPLY);
            (OURS, ROLE_SERVER, OP_INVALIDATE, _, _): handle(TASK_INVALIDATE);
            (OURS, ROLE_SERVER, OP_UPDATE, _, _): handle(TASK_UPDATE);
            (OURS, ROLE_SERVER, OP_REPLACE, THIS_LAYER, 0): handle(TASK_UPDATE);
            (OURS, ROLE_SERVER, OP_REPLACE, _, _): handle(TASK_INVALIDATE);

            (OURS, ROLE_RECIRCULATION, OP_REPLY, _, _): handle(TASK_DELIVER);
            (OURS, ROLE_RECIRCULATION, OP_INVALIDATE, _, _): handle(TASK_INVALIDATE);
            (OURS, ROLE_RECIRCULATION, OP_UPDATE, _, _): handle(TASK_UPDATE);
            (OURS, ROLE_RECIRCULATION, OP_REPLACE, THIS_LAYER, 0): handle(TASK_UPDATE);
            (OURS, ROLE_RECIRCULATION, OP_REPLACE, _, _): handle(TASK_INVALIDATE);
            (OURS, ROLE_RECIRCULATION, OP_INSTALL, _, _): handle(TASK_UPDATE);

            // Every other DistCache packet is forbidden, such as a client's coherence packet or load report.
            (OURS, _, _, _, _): refuse(REFUSAL_FORBIDDEN);

            // IPv4 options would hide the UDP port from the parser, and so the packet from the rules above.
            (0, true, 4, 6 &&& 0xE, _, _, _, _, _, _, _, _, _): refuse(REFUSAL_UNSUPPORTED);
            (0, true, 4, 8 &&& 0x8, _, _, _, _, _, _, _, _, _): refuse(REFUSAL_UNSUPPORTED);
            (0, false, _, _, _, _, _, _, _, _, _, _, _): refuse(REFUSAL_UNSUPPORTED);
        }
        const default_action = refuse(REFUSAL_MALFORMED);
        size = 40;
    }

    apply {
        rules.apply();
    }
}
