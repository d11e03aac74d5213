// Looks a key's digest up to find its cache slot. A read then fetches the slot's stamp (version, valid bit
// and value length), and an invalidation or update advances it (paper, sections 4.2 and 4.3).
//
// Pipeline: after admission.p4, in every program with a cache. It sets meta.listed, meta.slot, meta.stamp
// and meta.node for the controls that follow. The values themselves are in values.p4.

struct slot_state_t {
    bit<32> stamp;
    // The slot generation: a number that is new each time a key is inserted into the slot.
    bit<32> tenancy;
}

// `node` is the cache node that the packet is for, and `tenancy` the slot generation that a coherence
// packet names for this layer.
control Cache(in headers_t hdr, inout metadata_t meta, in node_t node, in bit<32> tenancy) {
    action listed(slot_t slot) {
        meta.listed = true;
        meta.slot = slot;
    }

    action unlisted() {
        meta.listed = false;
    }

    // One table entry for each cached key. The agent's cache manager inserts and evicts them.
    table keys {
        key = {
            node: exact @name("node");
            hdr.cache.digest0: exact @name("digest0");
            hdr.cache.digest1: exact @name("digest1");
            hdr.cache.digest2: exact @name("digest2");
            hdr.cache.digest3: exact @name("digest3");
        }
        actions = { listed; @defaultonly unlisted; }
        const default_action = unlisted();
        size = CACHE_SLOTS;
    }

    // The agent writes a new slot generation and a zero stamp before it inserts a key's table entry. From
    // then on only coherence packets that name this generation change the stamp, and only upward, so a late
    // or duplicated packet has no effect.
    Register<slot_state_t, slot_t>(CACHE_SLOTS) states;

    RegisterAction<slot_state_t, slot_t, bit<32>>(states) read_stamp = {
        void apply(inout slot_state_t current, out bit<32> result) {
            result = current.stamp;
        }
    };

    RegisterAction<slot_state_t, slot_t, bit<32>>(states) advance_stamp = {
        void apply(inout slot_state_t current, out bit<32> result) {
            result = 0;
            if (current.tenancy == tenancy && current.stamp < hdr.coherence.stamp) {
                current.stamp = hdr.coherence.stamp;
                result = current.stamp;
            }
        }
    };

    // A REPLACE carries the valid stamp that it will install. Until then a slot gets only its version.
    RegisterAction<slot_state_t, slot_t, bit<32>>(states) advance_version = {
        void apply(inout slot_state_t current) {
            if (current.tenancy == tenancy && current.stamp < hdr.coherence.stamp) {
                current.stamp = hdr.coherence.stamp & STAMP_VERSION_MASK;
            }
        }
    };

    action read() {
        meta.stamp = read_stamp.execute(meta.slot);
    }

    action update() {
        meta.stamp = advance_stamp.execute(meta.slot);
    }

    action invalidate() {
        advance_version.execute(meta.slot);
        meta.stamp = 0;
    }

    action skip() {
        meta.stamp = 0;
    }

    table access {
        key = {
            meta.listed: ternary;
            meta.task: ternary;
        }
        actions = { read; update; invalidate; skip; }
        const entries = {
            (true, TASK_READ): read();
            (true, TASK_INVALIDATE): invalidate();
            (true, TASK_UPDATE): update();
        }
        const default_action = skip();
        size = 4;
    }

    // Counts the reads of each cached key, including those sent to the other copy. The agent uses it to tell
    // how hot the key is. Nobody resets it; the agent takes differences.
    Counter<bit<32>, slot_t>(CACHE_SLOTS, CounterType_t.PACKETS) hits;

    apply {
        keys.apply();
        meta.node = node;
        access.apply();
        if (meta.listed && IS_READ(meta.task)) {
            hits.count(meta.slot);
        }
    }
}
