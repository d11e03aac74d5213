// Tracks the cache nodes' loads at a client leaf, and finds the least loaded spine (paper, section 4.2).
// The loads come from replies, into which telemetry.p4 has written them.
//
// Pipeline: inside dispatch.p4, which instantiates both controls.

// The clock ticks every 65.536 microseconds. A load that is 100 ms old counts as zero.
#define CLOCK_BITS 47:16
const bit<32> LOAD_LIFETIME = 1526;
const load_t LOAD_UNKNOWN = 0xFFFFFFFF;
// What one request adds to the load of the fastest switch.
const load_t UNIT_COST = 16;
// What each request adds to the remembered load of the least loaded spine. If it were only one request's
// cost, a spine whose replies are still on their way would be chosen again and again, and would overflow
// while the others fall idle.
const load_t WINNER_STEP = 8 * UNIT_COST;
// What each request takes off the remembered load of each of its key's copies. A copy that is passed over sends
// no new load, while its true load decays. With two copies the other's load rises as fast, so the wait is short.
// With three it rises half as fast: the wait grows from turn to turn, and ends in bursts that overflow a switch.
#ifdef THIRD_LAYER
#define COPY_DECAY UNIT_COST
#else
#define COPY_DECAY 0
#endif

struct heard_t {
    load_t load;
    bit<32> time;
}

// Stores the last load reported by each node of one layer. Replies write it; requests read and age it.
// Each read takes `decay` off the load. The first request that finds a load too old reads zero, and later
// ones read `silent`, for one more lifetime.
control LoadTable(in task_t task, in node_t node, in bit<32> now, in load_t report, out load_t load)
        (load_t decay, load_t silent) {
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
            result = 0;
            // The second test is for the clock's wrap, every 78 hours.
            if (now - cell.time > LOAD_LIFETIME || now < cell.time) {
                cell.load = silent;
                cell.time = now;
            } else {
                cell.load = cell.load |-| decay;
                result = cell.load;
            }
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

// Estimates which spine is the least loaded. A packet cannot scan all loads, so the leaf remembers the least
// loaded spine so far, compares one random spine (`shown`) with it on each request, and uses the lighter.
// Replies take no part, because a late one could select a spine that has left service.
control LeastLoaded(in task_t task, in bit<32> shown, in load_t load, out bit<32> spine) {
    // The agent resets it to LOAD_UNKNOWN whenever the set of spines changes.
    Register<best_t, bit<1>>(1) best;

    RegisterAction<best_t, bit<1>, bit<32>>(best) challenge_best = {
        void apply(inout best_t cell, out bit<32> result) {
            if (load < cell.load || shown == cell.spine) {
                cell.load = load;
                cell.spine = shown;
            } else {
                // Otherwise this spine would get every request until its replies reported the higher load.
                cell.load = cell.load |+| WINNER_STEP;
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

    // A silent spine is idle or dead. It gets one packet in each LOAD_LIFETIME, and more once it has replied.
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
