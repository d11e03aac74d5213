// Gives a key a third copy, in a second group of spines (paper, section 3.1). It finds the key's spine in that
// layer, and puts it in the place of the key's other spine if it is the less loaded. dispatch.p4 then compares
// the winner with the leaf, so a read goes to the least loaded of three.
//
// Pipeline: inside dispatch.p4, before its choice, in a build with -DTHIRD_LAYER. Until the agent fills
// `buckets`, such a build behaves like one with two layers.
control ThirdLayer(
        in headers_t hdr,
        in metadata_t meta,
        in bit<32> now,
        in bit<8> draw,
        in way_t way,
        in hint_t hint,
        in load_t leaf_load,
        in load_t spine_load,
        inout node_t spine,
        inout load_t excess) {
    // A packet can access a register only once, so this is one more copy of the spines' loads.
    LoadTable(COPY_DECAY, 0) loads;

    node_t third;  // the key's spine in the third layer
    bool has_third;
    load_t third_load;
    load_t saving; // by how much it is less loaded than the key's other spine, or zero

    action cache_at(node_t node) {
        third = node;
        has_third = true;
    }

    action two_layers() {
        has_third = false;
    }

    // Maps a key's third bucket to the spine that may cache it.
    table buckets {
        key = { hdr.cache.digest3[31:20]: exact @name("bucket"); }
        actions = { cache_at; @defaultonly two_layers; }
        const default_action = two_layers();
        size = BUCKETS;
    }

    // A reply carries the load of the spine that it crossed.
    action follow() {
        third = hdr.cache.via;
        has_third = false;
    }

    action take_third() {
        spine = third;
        excess = third_load |-| leaf_load;
    }

    // The first rule that matches wins. A hint may say that only one of the two spines holds the key. The one
    // read in 64 that ignores a hint goes by the loads here too, so that the other gets to see the key.
    table choice {
        key = {
            has_third: ternary @name("has_third");
            way: ternary @name("way");
            hint: ternary @name("hint");
            draw: ternary @name("draw");
            saving: ternary @name("saving");
        }
        actions = { take_third; NoAction; }
        const entries = {
            // A mechanism that ignores the loads gives each of the two spines half of their reads.
            (true, WAY_SPINE, _, 1 &&& 1, _): take_third();
            (true, WAY_LESS_LOADED, _, 0 &&& 0x3F, 0): NoAction();
            (true, WAY_LESS_LOADED, _, 0 &&& 0x3F, _): take_third();
            (true, WAY_LESS_LOADED, HINT_SECOND_ONLY, _, _): NoAction();
            (true, WAY_LESS_LOADED, HINT_THIRD_ONLY, _, _): take_third();
            (true, WAY_LESS_LOADED, _, _, 0): NoAction();
            (true, WAY_LESS_LOADED, _, _, _): take_third();
        }
        const default_action = NoAction();
        size = 8;
    }

    apply {
        if (meta.port.role == ROLE_CLIENT) {
            buckets.apply();
        } else {
            follow();
        }
        loads.apply(meta.task, third, now, hdr.cache.via_load, third_load);
        saving = spine_load |-| third_load;
        choice.apply();
    }
}
