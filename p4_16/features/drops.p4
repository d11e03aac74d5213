// Drops each packet for which an earlier control has set meta.refusal, and counts it by reason.
//
// Pipeline: after routing.p4 and emulation.p4, the last controls that can refuse a packet, in every program.
control Drops(in metadata_t meta, inout bit<3> drop_ctl) {
    Counter<bit<64>, refusal_t>(REFUSALS, CounterType_t.PACKETS) packets;

    action discard() {
        drop_ctl = 1;
        packets.count(meta.refusal);
    }

    apply {
        if (meta.refusal != REFUSAL_NONE) {
            discard();
        }
    }
}
