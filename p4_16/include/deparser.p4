// Sends the agent any hot-key report, recomputes the IPv4 checksum and emits the headers.
//
// Pipeline: after the Ingress control, in every program.
#define SUMMED(ip) \
    {ip.version, ip.ihl, ip.tos, ip.length, ip.id, ip.flags, ip.offset, ip.ttl, ip.protocol, ip.src, ip.dst}

control IngressDeparser(
        packet_out packet,
        inout headers_t hdr,
        in metadata_t meta,
        in ingress_intrinsic_metadata_for_deparser_t ig_dprsr_md) {
    Checksum() ipv4_checksum;
#ifdef IS_APPLIANCE
    Checksum() outer_checksum;
#endif
#ifdef HAS_CACHE
    Digest<hot_key_t>() hot_key;
#endif

    apply {
#ifdef HAS_CACHE
        if (ig_dprsr_md.digest_type == DIGEST_HOT_KEY) {
            hot_key.pack({meta.node, hdr.cache.digest0, hdr.cache.digest1, hdr.cache.digest2, hdr.cache.digest3});
        }
#endif
        hdr.ipv4.checksum = ipv4_checksum.update(SUMMED(hdr.ipv4));
#ifdef IS_APPLIANCE
        hdr.outer_ipv4.checksum = outer_checksum.update(SUMMED(hdr.outer_ipv4));
#endif
        packet.emit(hdr);
    }
}
