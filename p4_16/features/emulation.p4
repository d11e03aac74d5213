// Lets one chip emulate many slow cache nodes, each with its own rate limit and queue (paper, section 6.1).
// It does nothing until the agent sets it up.
//
// Pipeline: after routing.p4, whose choice of port it may replace, in spine.p4 and leaf.p4.
control Emulation(inout metadata_t meta, in node_t node, inout ingress_intrinsic_metadata_for_tm_t ig_tm_md) {
    // Limits each node's rate. A shaper alone will not do: a leaf's hits and misses leave by different ports.
    Meter<node_t>(NODES, MeterType_t.PACKETS) limits;

    bit<8> color;

    action police() {
        color = limits.execute(node);
    }

    action exempt() {
        color = 0;
    }

    // Polices the packets that count as load in telemetry.p4.
    table work {
        key = { meta.task: ternary; }
        actions = { police; exempt; }
        const entries = {
            TASK_PASS_WRITE: police();
            TASK_READ &&& 0x8: police();
        }
        const default_action = exempt();
        size = 2;
    }

    action enqueue(PortId_t port, QueueId_t queue) {
        ig_tm_md.ucast_egress_port = port;
        ig_tm_md.qid = queue;
    }

    // Gives each node its own queue, on one of the cables to the other chip.
    table queues {
        key = {
            node: exact @name("node");
            meta.task: exact @name("task");
            meta.upward: exact @name("upward");
        }
        actions = { enqueue; @defaultonly NoAction; }
        const default_action = NoAction();
        size = NODES * 4;
    }

    apply {
        work.apply();
        queues.apply();
        if (color != 0) {
            meta.refusal = REFUSAL_OVER_RATE;
        }
    }
}
