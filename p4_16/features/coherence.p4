// Leads an invalidation or update past every copy and back (paper, section 4.3): through each pipe of
// the storage leaf, then through each pipe of the spine if that is a holder, then to the shim.
control Coherence(inout headers_t hdr, inout metadata_t meta, in bool last_holder) {
    action acknowledge() {
        bit<32> shim = hdr.ipv4.src;
        hdr.ipv4.src = hdr.ipv4.dst;
        hdr.ipv4.dst = shim;
        hdr.cache.op = OP_ACK;
    }

    apply {
        if (IS_COHERENCE(meta.task) && meta.port.walk == 0) {
            if (last_holder) {
                acknowledge();
            } else {
                meta.upward = true;
            }
        }
    }
}
