// Turns a read that hit a valid slot into its reply, and addresses every reply to the client that asked.
//
// Pipeline: after cache.p4, whose stamp tells a hit from a miss, in every program with a cache. This control
// rewrites the headers and lengths; values.p4 adds the value.
control Replies(inout headers_t hdr, inout metadata_t meta) {
    bit<16> length;
    bit<16> padded;
// With cables, the hits follow from the packets that cross the spines. With tunnels, most cross none.
#if defined(TUNNELS) || defined(IS_APPLIANCE)
#define COUNTS_HITS
    Counter<bit<64>, bit<1>>(1, CounterType_t.PACKETS) hits;
#endif

    action pass() {
        hdr.ipv4.dst = hdr.cache.origin_address;
        meta.upward = true;
        length = 0;
    }

    action answer(bit<8> status) {
        hdr.ipv4.dst = hdr.cache.origin_address;
        meta.upward = true;
        hdr.ipv4.ttl = 64;
        hdr.cache.op = OP_REPLY;
        hdr.cache.status = status;
        length = (bit<16>) meta.stamp[STAMP_LENGTH];
#ifdef COUNTS_HITS
        hits.count(0);
#endif
    }

    action skip() {
        length = 0;
    }

    table turn {
        key = {
            meta.task: ternary;
            meta.stamp[STAMP_VALID]: ternary @name("valid");
            meta.stamp[STAMP_ABSENT]: ternary @name("absent");
        }
        actions = { pass; answer; skip; }
        const entries = {
            (TASK_READ, 1, 0): answer(STATUS_OK);
            (TASK_READ, 1, 1): answer(STATUS_ABSENT);
            (TASK_PASS_REPLY, _, _): pass();
        }
        const default_action = skip();
        size = 4;
    }

    action round_down() {
        padded = padded & 0xFFF0;
    }

    action grow() {
        hdr.ipv4.length = hdr.ipv4.length + padded;
        hdr.udp.length = hdr.udp.length + padded;
    }

    // A stage does one operation on a field, so rounding up to whole blocks takes two. `length` is not
    // rounded in place: the compiler misses a write to a local that the same action has already read,
    // and would put both steps in one stage.
    apply {
        turn.apply();
        if (meta.task == TASK_READ) {
            hdr.cache.value_length = length;
        }
        padded = length + 15;
        round_down();
        if (meta.task == TASK_READ) {
            grow();
        }
    }
}
