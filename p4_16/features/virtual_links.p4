// Cuts the links between virtual switches, which share one real cable. The table is empty until a drill
// injects a fault. Every such link ends on the leaf chip, so this one table covers both directions.
//
// Pipeline: after every control that chooses a spine or turns a packet round, in leaf.p4.
//
// A packet on its way up is dropped before the spine chip sees it. One on its way down is dropped only after
// it has passed this chip's cache, so a read still counts there, and is not answered.
control VirtualLinks(in headers_t hdr, in metadata_t meta, inout bit<3> drop_ctl) {
    // The two actions differ only for the agents, which report an unplugged link as down. Neither counts a
    // refusal, as a real cable would not.
    action unplug() {
        drop_ctl = 1;
    }

    action lose() {
        drop_ctl = 1;
    }

    // The task tells whether the chip acts as the client leaf, or as the storage leaf that `leaf` names.
    table cuts {
        key = {
            hdr.cache.isValid(): ternary @name("valid");
            meta.task: ternary @name("task");
            meta.port.role: ternary @name("role");
            meta.upward: ternary @name("upward");
            hdr.cache.leaf: ternary @name("leaf");
            hdr.cache.via: ternary @name("spine");
        }
        actions = { unplug; lose; @defaultonly NoAction; }
        const default_action = NoAction();
        size = 512;
    }

    apply {
        cuts.apply();
    }
}
