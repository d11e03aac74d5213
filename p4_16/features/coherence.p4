// Steers an invalidation or update along the invalidation path (paper, section 4.3): from the shim through
// each pipe of the storage leaf, then through each pipe of the spine if that holds a copy, and back to the
// shim as an acknowledgement. `last_holder` is true on the last switch of that path.
//
// Pipeline: before routing.p4, in every program with a cache. cache.p4 and values.p4 apply the packet to
// the slot. This control acts only in a switch's last pipe, and decides where the packet goes from there.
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
