// Stores the cached values, in blocks of 16 bytes. An update that advanced the slot's stamp writes the
// blocks, and a hit adds to its reply as many as the value needs.
//
// Pipeline: last, in every program with a cache. It uses the slot and the stamp that cache.p4 has found.

// Decides whether a packet reads or writes one register of the value. Both chips' registers use it.
#define ACCESS_TABLE \
    table access { \
        key = { \
            meta.task: ternary; \
            meta.stamp[STAMP_VALID]: ternary @name("valid"); \
        } \
        actions = { load; store; NoAction; } \
        const entries = { \
            (TASK_READ, 1): load(); \
            (TASK_UPDATE, 1): store(); \
        } \
        const default_action = NoAction(); \
        size = 2; \
    }

#if defined(VALUES_IN_SOFTWARE)

struct halves_t {
    bit<64> high;
    bit<64> low;
}

// Holds a whole block of every slot. Only hits and updates get here, and only updates write it.
control Block(in metadata_t meta, inout block_h block) {
    @software_only Register<halves_t, slot_t>(CACHE_SLOTS) cells;

    apply {
        if (meta.task == TASK_READ) {
            halves_t cell = cells.read(meta.slot);
            block.high = cell.high;
            block.low = cell.low;
        } else {
            cells.write(meta.slot, {block.high, block.low});
        }
    }
}

#elif defined(VALUES_IN_PAIRS)

struct pair_t {
    bit<32> first;
    bit<32> second;
}

// Holds two 32-bit words of every slot: a stateful ALU of Tofino 2 can output both. Only updates write it.
control Pair(in metadata_t meta, inout bit<32> first, inout bit<32> second) {
    Register<pair_t, slot_t>(CACHE_SLOTS) cells;

    RegisterAction2<pair_t, slot_t, bit<32>, bit<32>>(cells) read_cell = {
        void apply(inout pair_t cell, out bit<32> first_result, out bit<32> second_result) {
            first_result = cell.first;
            second_result = cell.second;
        }
    };

    RegisterAction<pair_t, slot_t, bit<32>>(cells) write_cell = {
        void apply(inout pair_t cell) {
            cell.first = first;
            cell.second = second;
        }
    };

    action load() {
        first = read_cell.execute(meta.slot, second);
    }

    action store() {
        write_cell.execute(meta.slot);
    }

    ACCESS_TABLE

    apply {
        access.apply();
    }
}

control Block(in metadata_t meta, inout block_h block) {
    Pair() pair0;
    Pair() pair1;

    apply {
        pair0.apply(meta, block.word0, block.word1);
        pair1.apply(meta, block.word2, block.word3);
    }
}

#else

// Holds one 32-bit word of every slot, which is all that a stateful ALU of Tofino 1 can output. Only updates
// write it.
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

    ACCESS_TABLE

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

#endif

#define DECLARE_BLOCK(n) Block() block##n;
// A stamp that is not valid has length zero.
#ifdef VALUES_IN_SOFTWARE
// A processor pays for each register that it touches, so a packet stops at its value's last block.
#define APPLY_BLOCK(n) \
    if (meta.stamp[STAMP_LENGTH] <= 16 * n) { return; } \
    hdr.block##n.setValid(); \
    block##n.apply(meta, hdr.block##n);
#else
#define APPLY_BLOCK(n) \
    if (meta.task == TASK_READ && meta.stamp[STAMP_LENGTH] > 16 * n) { hdr.block##n.setValid(); } \
    block##n.apply(meta, hdr.block##n);
#endif

control Values(inout headers_t hdr, in metadata_t meta) {
    EACH_BLOCK(DECLARE_BLOCK)

    apply {
        EACH_BLOCK(APPLY_BLOCK)
    }
}
