// Sends the agent any hot-key report, recomputes the IPv4 checksum and emits the headers.
//
// Pipeline: after the Ingress control, in every program.
control IngressDeparser(
        packet_out packet,
        inout headers_t hdr,
        in metadata_t meta,
        in ingress_intrinsic_metadata_for_deparser_t ig_dprsr_md) {
    Checksum() ipv4_checksum;
#ifdef HAS_CACHE
    Digest<hot_key_t>() hot_key;
#endif

    apply {
#ifdef HAS_CACHE
        if (ig_dprsr_md.digest_type == DIGEST_HOT_KEY) {
            hot_key.pack({meta.node, hdr.cache.digest0, hdr.cache.digest1, hdr.cache.digest2, hdr.cache.digest3});
        }
#endif
        hdr.ipv4.checksum = ipv4_checksum.update({
            hdr.ipv4.version, hdr.ipv4.ihl, hdr.ipv4.tos, hdr.ipv4.length,
            hdr.ipv4.id, hdr.ipv4.flags, hdr.ipv4.offset,
            hdr.ipv4.ttl, hdr.ipv4.protocol, hdr.ipv4.src, hdr.ipv4.dst});
        packet.emit(hdr);
    }
}
