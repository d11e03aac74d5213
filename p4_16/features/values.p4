// Stores the cached values, in blocks of 16 bytes. An update that advanced the slot's stamp writes all the
// blocks, and a hit adds to its reply as many as the value needs.
//
// Pipeline: last, in every program with a cache. It uses the slot and the stamp that cache.p4 has found.

// Holds one 32-bit word of every slot, which is all that a stateful ALU can output. Only updates write it.
control Word(in metadata_t meta, inout bit<32> word) {
    Register<bit<32>, slot_t>(CACHE_SLOTS) cells;

    RegisterAction<bit<32>, slot_t, bit<32>>(cells) read_cell = {
        void apply(inout bit<32> cell, out bit<32> result) {
            result = cell;
        }
    };

    RegisterAction<bit<32>, slot_t, bit<32>>(cells) write_cell = {
        void apply(inout bit<32> cell) {
            cell = word;
        }
    };

    action load() {
        word = read_cell.execute(meta.slot);
    }

    action store() {
        write_cell.execute(meta.slot);
    }

    table access {
        key = {
            meta.task: ternary;
            meta.stamp[STAMP_VALID]: ternary @name("valid");
        }
        actions = { load; store; NoAction; }
        const entries = {
            (TASK_READ, 1): load();
            (TASK_UPDATE, 1): store();
        }
        const default_action = NoAction();
        size = 2;
    }

    apply {
        access.apply();
    }
}

control Block(in metadata_t meta, inout block_h block) {
    Word() word0;
    Word() word1;
    Word() word2;
    Word() word3;

    apply {
        word0.apply(meta, block.word0);
        word1.apply(meta, block.word1);
        word2.apply(meta, block.word2);
        word3.apply(meta, block.word3);
    }
}

#define DECLARE_BLOCK(n) Block() block##n;
// A stamp that is not valid has length zero.
#define APPLY_BLOCK(n) \
    if (meta.task == TASK_READ && meta.stamp[STAMP_LENGTH] > 16 * n) { hdr.block##n.setValid(); } \
    block##n.apply(meta, hdr.block##n);

control Values(inout headers_t hdr, in metadata_t meta) {
    EACH_BLOCK(DECLARE_BLOCK)

    apply {
        EACH_BLOCK(APPLY_BLOCK)
    }
}
