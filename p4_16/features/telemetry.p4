// Measures a cache node's load and writes it into passing packets (paper, section 4.2). Replies carry it to
// the client leaves, where loads.p4 records it.
//
// Pipeline: after cache.p4, which sets meta.node, in every program with a cache.
//
// The load is a rate that decays all the time. A counter that is reset each second would make its
// switch look idle at every reset, and draw the traffic of the others.
control Telemetry(inout metadata_t meta, in bit<2> pipe_id, inout load_t report) {
    // The agent sets the time constant. Nobody resets it.
    Lpf<load_t, node_t>(NODES) rates;
    DirectCounter<bit<64>>(CounterType_t.PACKETS) packets;

    bit<1> reply;
    load_t weight;
    load_t elsewhere;
    load_t here;

    // A slower node has a higher `cost`. A pipe sees only its own packets, so the agent adds up the
    // load of the `other_pipes` from this table's counters.
    action charge(load_t cost, load_t other_pipes) {
        weight = cost;
        elsewhere = other_pipes;
        packets.count();
    }

    action disown() {
        meta.refusal = REFUSAL_WRONG_NODE;
        weight = 0;
        elsewhere = 0;
    }

    // The cache nodes that this chip acts as. A packet for any other node is dropped, so that it cannot come
    // back as if it had visited that node.
    table nodes {
        key = {
            meta.node: exact @name("node");
            pipe_id: exact @name("pipe");
            // A reply adds no load, because its request has been counted.
            reply: exact @name("reply");
        }
        actions = { charge; @defaultonly disown; }
        const default_action = disown();
        counters = packets;
        size = NODES * PIPES * 2;
    }

    action measure() {
        here = rates.execute(weight, meta.node);
    }

    apply {
        if (meta.task == TASK_PASS_REPLY) {
            reply = 1;
        } else {
            reply = 0;
        }
        if (IS_FOR_CACHE(meta.task)) {
            nodes.apply();
        }
        if (IS_FOR_CACHE(meta.task)) {
            measure();
        }
        if (IS_FOR_CACHE(meta.task)) {
            report = here |+| elsewhere;
        }
    }
}
