// Steers a coherence packet along the invalidation path (paper, section 4.3): from the shim through each pipe
// of the storage leaf, then through each pipe of the spine if that holds a copy, and back to the shim.
//
// An invalidation or update comes back as an acknowledgement. A REPLACE invalidates on its way there, and the
// last pipe takes its value. It comes back as an INSTALL, which updates the other pipes and then the leaf,
// and only then turns into the acknowledgement. So no pipe has the new value while any has the old.
//
// Pipeline: before routing.p4, in every program with a cache. cache.p4 and values.p4 apply the packet to
// the slot.

// LAST_HOLDER matches the spine_tenancy of a packet that goes no further than this switch. INSTALLED is what
// an INSTALL leaves this switch as.
#ifdef IS_LEAF
#define LAST_HOLDER 0
#define INSTALLED OP_ACK
#else
#define LAST_HOLDER _
#define INSTALLED OP_INSTALL
#endif

control Coherence(inout headers_t hdr, inout metadata_t meta) {
    action go_up() {
        meta.upward = true;
    }

    action go_on(bit<8> op) {
        hdr.cache.op = op;
    }

    // Addresses the packet to the shim that sent it.
    action turn_back(bit<8> op) {
        bit<32> shim = hdr.ipv4.src;
        hdr.ipv4.src = hdr.ipv4.dst;
        hdr.ipv4.dst = shim;
        hdr.cache.op = op;
    }

    action walk_all_pipes() {
        meta.port.walk = 1;
        meta.port.walk_port = meta.port.first_port;
    }

    action turn_back_and_walk() {
        turn_back(OP_INSTALL);
        walk_all_pipes();
    }

    // The first rule that matches wins. A packet that matches none is left to routing.p4 as it is.
    table steps {
        key = {
            meta.task: ternary;
            hdr.cache.op: ternary;
            meta.port.role: ternary;
            meta.port.several_pipes: ternary;
            meta.port.walk: ternary;
            hdr.coherence.spine_tenancy: ternary;
        }
        actions = { go_up; go_on; turn_back; walk_all_pipes; turn_back_and_walk; NoAction; }
        const entries = {
            // This pipe has just taken the value of a REPLACE.
            (TASK_UPDATE, OP_REPLACE, _, 1, _, _): turn_back_and_walk();
            (TASK_UPDATE, OP_REPLACE, _, 0, _, _): turn_back(INSTALLED);
            // An uplink's own walk is that of replies, which skips the pipes that have no clients.
            (TASK_UPDATE, OP_INSTALL, ROLE_UPLINK, 1, _, _): walk_all_pipes();
            // The rest are for a packet that has visited the last pipe of this switch.
            (TASK_UPDATE, OP_INSTALL, _, _, 0, _): go_on(INSTALLED);
            // This mask matches TASK_UPDATE too.
            (TASK_INVALIDATE &&& 0xE, _, _, _, 0, LAST_HOLDER): turn_back(OP_ACK);
            (TASK_INVALIDATE &&& 0xE, _, _, _, 0, _): go_up();
        }
        const default_action = NoAction();
        size = 8;
    }

    apply {
        steps.apply();
    }
}
