// The program of a spine that stands beside a routed network, with one port into it, as an upper node of a
// cluster whose links are tunnels (paper, section 3.4):
//
//     client leaf -- routed network -- lower node -- shim
//                          |
//                      APPLIANCE
//
// It caches as spine.p4 does. features/outer_headers.p4 has the three controls that are its own, and
// each other control below is in the file of the same name in features/.
#define HAS_CACHE
#define IS_APPLIANCE
#include "include/common.p4"
#include "features/admission.p4"
#include "features/outer_headers.p4"
#include "features/cache.p4"
#include "features/hot_keys.p4"
#include "features/telemetry.p4"
#include "features/replies.p4"
#include "features/coherence.p4"
#include "features/drops.p4"
#include "features/values.p4"

control Ingress(
        inout headers_t hdr,
        inout metadata_t meta,
        in ingress_intrinsic_metadata_t ig_intr_md,
        in ingress_intrinsic_metadata_from_parser_t ig_prsr_md,
        inout ingress_intrinsic_metadata_for_deparser_t ig_dprsr_md,
        inout ingress_intrinsic_metadata_for_tm_t ig_tm_md) {
    Admission() admission;
    TunnelSource() tunnel_source;
    Cache() cache;
    TunnelFilter() tunnel_filter;
    HotKeys() hot_keys;
    Telemetry() telemetry;
    Replies() replies;
    Coherence() coherence;
    TunnelRouting() tunnel_routing;
    Drops() drops;
    Values() values;

    apply {
        admission.apply(hdr, meta, ig_prsr_md.parser_err);
        tunnel_source.apply(hdr, meta);
        cache.apply(hdr, meta, hdr.cache.via, meta.tenancy);
        tunnel_filter.apply(meta);
        hot_keys.apply(hdr, meta, hdr.cache.via == hdr.cache.spine, ig_dprsr_md.digest_type);
        telemetry.apply(meta, ig_intr_md.ingress_port[8:7], hdr.cache.via_load);
        replies.apply(hdr, meta);
        coherence.apply(hdr, meta);
        tunnel_routing.apply(hdr, meta, ig_tm_md);
        drops.apply(meta, ig_dprsr_md.drop_ctl);
        values.apply(hdr, meta);
    }
}

#include "include/main.p4"
