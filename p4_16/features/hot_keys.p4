// Detects hot keys that are not cached, and reports each to the agent once a period, as a digest. A Count-Min
// sketch counts the reads, and a Bloom filter remembers the reports (paper, section 5). The agent clears
// both every second.
//
// Pipeline: after cache.p4, which says whether the key has a slot, in every program with a cache.

// One row of the sketch. It tests the headers and not meta.task, so that it can run in the first stage,
// beside admission.p4: that stage's ALUs cannot be spared.
control SketchRow(in headers_t hdr, in metadata_t meta, in bit<16> index, out bit<16> count) {
    Register<bit<16>, bit<16>>(SKETCH_CELLS) cells;

    RegisterAction<bit<16>, bit<16>, bit<16>>(cells) increment = {
        void apply(inout bit<16> cell, out bit<16> result) {
            cell = cell |+| 1;
            result = cell;
        }
    };

    apply {
        if (hdr.cache.isValid() && hdr.cache.op == OP_GET && meta.port.role != ROLE_CLIENT) {
            count = increment.execute(index);
        }
    }
}

// One row of the Bloom filter. It marks a hot key, and says whether the key was marked already.
control BloomRow(in bool hot, in bit<18> index, out bit<1> seen) {
    Register<bit<1>, bit<18>>(BLOOM_CELLS) cells;

    RegisterAction<bit<1>, bit<18>, bit<1>>(cells) mark = {
        void apply(inout bit<1> cell, out bit<1> result) {
            result = cell;
            cell = 1;
        }
    };

    apply {
        if (hot) {
            seen = mark.execute(index);
        }
    }
}

// `owned` says that the key is in this node's partition, and not just passing through.
control HotKeys(in headers_t hdr, in metadata_t meta, in bool owned, inout DigestType_t digest_type) {
    SketchRow() sketch0;
    SketchRow() sketch1;
    SketchRow() sketch2;
    IF_ALL_ROWS(SketchRow() sketch3;)
    BloomRow() bloom0;
    BloomRow() bloom1;
    IF_ALL_ROWS(BloomRow() bloom2;)

    bit<16> count0;
    bit<16> count1;
    bit<16> count2;
    IF_ALL_ROWS(bit<16> count3;)
    bit<16> shortfall; // the threshold less the key's count, or zero
    bool hot;
    bit<1> seen0;
    bit<1> seen1;
    IF_ALL_ROWS(bit<1> seen2;)

    action watch(bit<16> reads) {
        shortfall = reads;
    }

    // How many reads in one period, on one pipe, make a key hot.
    table thresholds {
        key = { meta.node: exact @name("node"); }
        actions = { watch; }
        const default_action = watch(0xFFFF);
        size = NODES;
    }

    action fold_rows() {
        count0 = min(count0, count1);
        IF_ALL_ROWS(count2 = min(count2, count3);)
    }

    action fold_pairs() {
        count0 = min(count0, count2);
    }

    action compare() {
        shortfall = shortfall |-| count0;
    }

    apply {
        sketch0.apply(hdr, meta, hdr.cache.digest1[31:16], count0);
        sketch1.apply(hdr, meta, hdr.cache.digest1[15:0], count1);
        sketch2.apply(hdr, meta, hdr.cache.digest2[31:16], count2);
        IF_ALL_ROWS(sketch3.apply(hdr, meta, hdr.cache.digest2[15:0], count3);)
        thresholds.apply();
        fold_rows();
        fold_pairs();
        compare();
        if (IS_READ(meta.task) && !meta.listed && owned && shortfall == 0) {
            hot = true;
        } else {
            hot = false;
        }
        // The digest has too few bits for seven disjoint indexes: two of these straddle sketch rows.
        bloom0.apply(hot, hdr.cache.digest3[17:0], seen0);
        bloom1.apply(hot, hdr.cache.digest1[25:8], seen1);
        IF_ALL_ROWS(bloom2.apply(hot, hdr.cache.digest2[25:8], seen2);)
        if (hot && (seen0 == 0 || seen1 == 0 IF_ALL_ROWS(|| seen2 == 0))) {
            digest_type = DIGEST_HOT_KEY;
        }
    }
}
