// Sends a request straight to its lower node, unless it is a read that its upper node is likely to answer
// (paper, section 3.4). Over tunnels, a detour through the upper layer would cost a hop and that node's time.
//
// Pipeline: after dispatch.p4, whose choice of an upper node it may undo, in client_leaf.p4 with TUNNELS.

// In hdr.cache.via: the packet crosses no spine. No spine has this number, so its load cells are spare.
const node_t VIA_NONE = 255;

control Bypass(inout headers_t hdr, inout metadata_t meta, in bit<48> timestamp) {
    // Remembers which keys some node holds. One part of a key's digest picks the cell, which holds another.
    // Only replies write it.
    Register<bit<32>, bit<14>>(HINTS) cells;
    Random<bit<4>>() dice;

    RegisterAction<bit<32>, bit<14>, bit<1>>(cells) test_cell = {
        void apply(inout bit<32> cell, out bit<1> result) {
            result = 0;
            if (cell == hdr.cache.digest2) {
                result = 1;
            }
        }
    };

    RegisterAction<bit<32>, bit<14>, bit<1>>(cells) write_cell = {
        void apply(inout bit<32> cell) {
            cell = hdr.cache.digest2;
        }
    };

    RegisterAction<bit<32>, bit<14>, bit<1>>(cells) clear_cell = {
        void apply(inout bit<32> cell) {
            if (cell == hdr.cache.digest2) {
                cell = 0;
            }
        }
    };

    bit<1> cached; // whether the key is thought to be in a cache
    bit<4> draw;
    bool leased;   // whether this leaf may read from the upper node that dispatch.p4 has chosen

    // The clock wraps every 78 hours, which the subtraction allows for.
    action lease(bit<48> start, bit<48> length) {
        leased = timestamp - start < length;
    }

    action no_lease() {
        leased = false;
    }

    // The upper nodes that are in service and have a link. The agent renews the entries with the controller.
    // They end by the switch's own clock, so a node can be fenced although this leaf's agent is stopped.
    table leases {
        key = { hdr.cache.via: exact @name("spine"); }
        actions = { lease; @defaultonly no_lease; }
        const default_action = no_lease();
        size = NODES;
    }

    action go_direct(bit<8> copy) {
        hdr.cache.copy = copy;
        hdr.cache.via = VIA_NONE;
        meta.upward = false;
    }

    // One in 16 reads of the other keys goes up too, so that an upper node can find a key hot for which its
    // lower node has no room.
    table path {
        key = {
            hdr.cache.copy: ternary;
            leased: ternary @name("leased");
            cached: ternary @name("cached");
            draw: ternary @name("draw");
        }
        actions = { go_direct; NoAction; }
        const entries = {
            (COPY_SPINE, true, 1, _): NoAction();
            (COPY_SPINE, true, _, 0): NoAction();
            (COPY_SERVER, _, _, _): go_direct(COPY_SERVER);
        }
        const default_action = go_direct(COPY_LEAF);
        size = 4;
    }

    apply {
        if (meta.task == TASK_DISPATCH) {
            cached = test_cell.execute(hdr.cache.digest3[31:18]);
            draw = dice.get();
            leases.apply();
            path.apply();
        } else if (meta.task == TASK_DELIVER) {
            if (hdr.cache.copy != COPY_SERVER || hdr.cache.hint != 0) {
                write_cell.execute(hdr.cache.digest3[31:18]);
            } else if (hdr.cache.via != VIA_NONE) {
                // The read has missed in both layers.
                clear_cell.execute(hdr.cache.digest3[31:18]);
            }
        }
    }
}
