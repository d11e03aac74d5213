// Lets one chip play many slow cache nodes (paper, section 6.1). It does nothing until it is set up.
control Emulation(inout metadata_t meta, in node_t node, inout ingress_intrinsic_metadata_for_tm_t ig_tm_md) {
    // A node's speed. A shaper alone will not do: a leaf's hits and misses leave by different ports.
    Meter<node_t>(NODES, MeterType_t.PACKETS) limits;

    bit<8> color;

    action police() {
        color = limits.execute(node);
    }

    action exempt() {
        color = 0;
    }

    // What counts as load in features/telemetry.p4.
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

    // A node's own queue, on one of the cables to the other chip.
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
