// Remembers at a client leaf which keys a spine holds and their leaf does not. A read of such a key that was
// sent to the leaf would miss, and load its server. The key's shim knows, and says so in its replies.
//
// A wrong hint costs no hit, because the leaf answers a read that has missed in the spine.
//
// Pipeline: inside dispatch.p4.
control Hints(in headers_t hdr, in task_t task, out bit<1> spine_only) {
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
            (TASK_DELIVER, _, HINT_SPINE_ONLY): learn();
            (TASK_DELIVER, _, _): forget();
        }
        const default_action = NoAction();
        size = 4;
    }

    apply {
        access.apply();
    }
}
