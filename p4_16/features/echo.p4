// Sends a link probe back to the shim that it came from, over the spine that it crossed. A probe is a reply
// with COPY_ECHO, addressed to one of this leaf's clients, and never reaches that client.
//
// The other programs need no such control: a leaf with servers is probed by its own shims, whose
// invalidations a spine turns round.
//
// Pipeline: after admission.p4, in client_leaf.p4.

const bit<8> COPY_ECHO = 3;

control Echo(inout headers_t hdr, inout metadata_t meta) {
    // The spine addresses a reply to its origin_address. A host would drop a packet from its own address.
    action bounce(bit<32> client) {
        hdr.cache.origin_address = hdr.ipv4.src;
        hdr.ipv4.src = client;
        hdr.cache.copy = COPY_SERVER;
        meta.task = TASK_NONE;
        meta.upward = true;
    }

    // Only this leaf's own clients are listed, so a probe that has strayed here does not come back.
    table clients {
        key = { hdr.ipv4.dst: exact @name("address"); }
        actions = { bounce; @defaultonly NoAction; }
        const default_action = NoAction();
        size = 512;
    }

    apply {
        if (meta.task == TASK_DELIVER && hdr.cache.copy == COPY_ECHO) {
            clients.apply();
        }
    }
}
