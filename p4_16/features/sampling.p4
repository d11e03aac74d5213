// Picks the replies that walk. Each pipe has its own loads and hints, and learns them from the replies that
// recirculate through it. If all did, one recirculation port would bound the whole leaf.
//
// The sample is a budget of replies a second, and not a fixed share. So a quiet leaf's replies all walk, and
// its loads do not expire; and a sudden burst cannot fill the port, which coherence packets need too. The
// other replies teach only the pipe at which they arrive, and go straight to their clients.
//
// Pipeline: inside dispatch.p4.

typedef bit<2> budget_t;
const budget_t BUDGET_SHORT = 0;
// A reply may be 35 times as long as a hit, so those of 512 bytes or more have a smaller budget.
const budget_t BUDGET_LONG = 1;
// Replies with a hint are rare, and each that is passed over costs a server further misses.
const budget_t BUDGET_HINTED = 2;
#define BUDGETS 3

control Sampling(in headers_t hdr, inout metadata_t meta) {
    // The agent sets the rates, which each pipe has to itself. Until then, every reply walks.
    Meter<budget_t>(BUDGETS, MeterType_t.PACKETS) budgets;

    bit<8> color;

    action charge(budget_t budget) {
        color = budgets.execute(budget);
    }

    action exempt() {
        color = 0;
    }

    // It matches what the parser has found, and not meta.task, so that it can be in the first stage. On
    // Tofino 1, leaf.p4 has no stateful ALU to spare in any other.
    table replies {
        key = {
            hdr.cache.isValid(): ternary;
            meta.port.role: ternary;
            meta.port.walk: ternary;
            hdr.cache.op: ternary;
            hdr.cache.hint: ternary;
            hdr.ipv4.length: ternary;
        }
        actions = { charge; exempt; }
        const entries = {
            (true, ROLE_UPLINK, 1, OP_REPLY, ANY_HINT(HINT_SPINE_ONLY), _): charge(BUDGET_HINTED);
            (true, ROLE_UPLINK, 1, OP_REPLY, _, 0 &&& 0xFE00): charge(BUDGET_SHORT);
            (true, ROLE_UPLINK, 1, OP_REPLY, _, _): charge(BUDGET_LONG);
        }
        const default_action = exempt();
        size = 4;
    }

    apply {
        replies.apply();
        if (color != 0) {
            meta.port.walk = 0;
        }
    }
}
