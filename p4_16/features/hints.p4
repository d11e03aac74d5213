// Remembers at a client leaf which keys a spine holds and their leaf does not. A read of such a key that was
// sent to the leaf would miss, and load its server. The key's shim knows, and says so in its replies.
//
// A wrong hint costs no hit, because the leaf answers a read that has missed in the spine.
//
// Pipeline: inside dispatch.p4.

// With three layers a hint may also say which of the key's two spines has it. Every hint has the last bit.
#ifdef THIRD_LAYER
const bit<8> HINT_SECOND_ONLY = 3;
const bit<8> HINT_THIRD_ONLY = 5;
#define hint_t bit<8>
#define ANY_HINT(one) one &&& one

struct hinted_t {
    bit<16> key;
    bit<16> hint;
}
#else
#define hint_t bit<1>
#define ANY_HINT(one) one
#endif

control Hints(in headers_t hdr, in task_t task, out hint_t spine_only) {
#ifdef THIRD_LAYER
    // As below, but half of the cell holds the hint, so that it takes no more memory and no further ALU.
    Register<hinted_t, bit<14>>(HINTS) cells;

    RegisterAction<hinted_t, bit<14>, bit<16>>(cells) test_cell = {
        void apply(inout hinted_t cell, out bit<16> result) {
            result = 0;
            if (cell.key == hdr.cache.digest2[15:0]) {
                result = cell.hint;
            }
        }
    };

    RegisterAction<hinted_t, bit<14>, bit<16>>(cells) write_cell = {
        void apply(inout hinted_t cell) {
            cell.key = hdr.cache.digest2[15:0];
            cell.hint = (bit<16>) hdr.cache.hint;
        }
    };

    RegisterAction<hinted_t, bit<14>, bit<16>>(cells) clear_cell = {
        void apply(inout hinted_t cell) {
            if (cell.key == hdr.cache.digest2[15:0]) {
                cell.hint = 0;
            }
        }
    };

    action recall() {
        spine_only = (hint_t) test_cell.execute(hdr.cache.digest3[31:18]);
    }
#else
    // One part of a key's digest picks the cell, which holds another. Only replies write it.
    Register<bit<32>, bit<14>>(HINTS) cells;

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

    action recall() {
        spine_only = test_cell.execute(hdr.cache.digest3[31:18]);
    }
#endif

    action learn() {
        write_cell.execute(hdr.cache.digest3[31:18]);
    }

    action forget() {
        clear_cell.execute(hdr.cache.digest3[31:18]);
    }

    table access {
        key = {
            task: ternary @name("task");
            hdr.cache.copy: ternary;
            hdr.cache.hint: ternary;
        }
        actions = { recall; learn; forget; NoAction; }
        const entries = {
            (TASK_DISPATCH, _, _): recall();
            // A hit in the spine says nothing of the leaf.
            (TASK_DELIVER, COPY_SPINE, _): NoAction();
            (TASK_DELIVER, _, ANY_HINT(HINT_SPINE_ONLY)): learn();
            (TASK_DELIVER, _, _): forget();
        }
        const default_action = NoAction();
        size = 4;
    }

    apply {
        access.apply();
    }
}
