// What a client leaf knows of the cache nodes' loads (paper, section 4.2).

// The clock ticks every 65.536 microseconds. A load that is 100 ms old counts as zero.
#define CLOCK_BITS 47:16
const bit<32> LOAD_LIFETIME = 1526;
const load_t LOAD_UNKNOWN = 0xFFFFFFFF;

struct heard_t {
    load_t load;
    bit<32> time;
}

// The last load heard from each node of one layer. Replies write it; requests read and age it.
control LoadTable(in task_t task, in node_t node, in bit<32> now, in load_t report, out load_t load) {
    Register<heard_t, node_t>(NODES) cells;

    RegisterAction<heard_t, node_t, load_t>(cells) write_cell = {
        void apply(inout heard_t cell, out load_t result) {
            cell.load = report;
            cell.time = now;
            result = cell.load;
        }
    };

    RegisterAction<heard_t, node_t, load_t>(cells) age_cell = {
        void apply(inout heard_t cell, out load_t result) {
            // The second test is for the clock's wrap, every 78 hours.
            if (now - cell.time > LOAD_LIFETIME || now < cell.time) {
                cell.load = 0;
            }
            result = cell.load;
        }
    };

    action learn() {
        load = write_cell.execute(node);
    }

    action recall() {
        load = age_cell.execute(node);
    }

    table access {
        key = { task: ternary @name("task"); }
        actions = { learn; recall; NoAction; }
        const entries = {
            TASK_DELIVER: learn();
            TASK_DISPATCH: recall();
        }
        const default_action = NoAction();
        size = 2;
    }

    apply {
        access.apply();
    }
}

struct best_t {
    load_t load;
    bit<32> spine;
}

// The least loaded spine. No packet can scan a table, so each request shows a random spine to a running
// minimum. Replies do not: a late one could make a winner of a spine that has left service.
control LeastLoaded(in task_t task, in bit<32> shown, in load_t load, out bit<32> spine) {
    // The agent resets it to LOAD_UNKNOWN whenever the set of spines changes.
    Register<best_t, bit<1>>(1) best;

    RegisterAction<best_t, bit<1>, bit<32>>(best) challenge_best = {
        void apply(inout best_t cell, out bit<32> result) {
            if (load < cell.load || shown == cell.spine) {
                cell.load = load;
                cell.spine = shown;
            }
            result = cell.spine;
        }
    };

    RegisterAction<best_t, bit<1>, bit<32>>(best) depose_best = {
        void apply(inout best_t cell) {
            if (shown == cell.spine) {
                cell.load = LOAD_UNKNOWN;
            }
        }
    };

    action challenge() {
        spine = challenge_best.execute(0);
    }

    // A silent spine is idle or dead. It gets this one packet, and the rest only once it has replied.
    action probe() {
        depose_best.execute(0);
        spine = shown;
    }

    table access {
        key = {
            task: ternary @name("task");
            load: ternary @name("load");
        }
        actions = { challenge; probe; NoAction; }
        const entries = {
            (TASK_DISPATCH, 0): probe();
            (TASK_DISPATCH, _): challenge();
        }
        const default_action = NoAction();
        size = 4;
    }

    apply {
        access.apply();
    }
}
