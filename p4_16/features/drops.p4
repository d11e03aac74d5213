// Drops what a feature has refused, and counts it by reason.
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
