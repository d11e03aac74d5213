// Finds a key's slot, and reads or advances the slot's stamp (paper, sections 4.2 and 4.3).

struct slot_state_t {
    bit<32> stamp;
    bit<32> tenancy;
}

control Cache(in headers_t hdr, inout metadata_t meta, in node_t node, in bit<32> tenancy) {
    action listed(slot_t slot) {
        meta.listed = true;
        meta.slot = slot;
    }

    action unlisted() {
        meta.listed = false;
    }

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

    // The agent writes a new tenancy and a zero stamp before it lists a key. From then on only
    // coherence packets of that tenancy change the stamp, and only upward: a late one does nothing.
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

    action read() {
        meta.stamp = read_stamp.execute(meta.slot);
    }

    action advance() {
        meta.stamp = advance_stamp.execute(meta.slot);
    }

    action skip() {
        meta.stamp = 0;
    }

    table access {
        key = {
            meta.listed: ternary;
            meta.task: ternary;
        }
        actions = { read; advance; skip; }
        const entries = {
            (true, TASK_READ): read();
            (true, TASK_INVALIDATE): advance();
            (true, TASK_UPDATE): advance();
        }
        const default_action = skip();
        size = 4;
    }

    // Reads that found the slot, whichever copy they chose: the agent's measure of a key's heat.
    // Nobody resets it; the agent takes differences.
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
