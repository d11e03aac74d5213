// The program of a leaf switch whose rack has both clients and servers. It combines client_leaf.p4 and
// storage_leaf.p4:
//
//     client -- LEAF -- spine -- LEAF -- shim
//
// A request always goes up to a spine and comes back down, even within one rack, so no packet needs both
// roles in one pass. Each control below is in the file of the same name in features/.
#define HAS_CACHE
#define IS_LEAF
#define IS_CLIENT_LEAF
#include "include/common.p4"
#include "features/admission.p4"
#include "features/cache.p4"
#include "features/hot_keys.p4"
#include "features/dispatch.p4"
#include "features/telemetry.p4"
#include "features/replies.p4"
#include "features/coherence.p4"
#include "features/routing.p4"
#include "features/emulation.p4"
#include "features/virtual_links.p4"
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
    Cache() cache;
    HotKeys() hot_keys;
    Dispatch() dispatch;
    Telemetry() telemetry;
    Replies() replies;
    Coherence() coherence;
    Routing() routing;
    Emulation() emulation;
    VirtualLinks() virtual_links;
    Drops() drops;
    Values() values;

    apply {
        admission.apply(hdr, meta, ig_prsr_md.parser_err);
        cache.apply(hdr, meta, hdr.cache.leaf, hdr.coherence.leaf_tenancy);
        hot_keys.apply(hdr, meta, true, ig_dprsr_md.digest_type);
        dispatch.apply(hdr, meta, ig_prsr_md.global_tstamp);
        telemetry.apply(meta, ig_intr_md.ingress_port[8:7], hdr.cache.leaf_load);
        replies.apply(hdr, meta);
        coherence.apply(hdr, meta);
        routing.apply(hdr, meta, ig_tm_md);
        emulation.apply(meta, hdr.cache.leaf, ig_tm_md);
        virtual_links.apply(hdr, meta, ig_dprsr_md.drop_ctl);
        drops.apply(meta, ig_dprsr_md.drop_ctl);
        values.apply(hdr, meta);
    }
}

#include "include/main.p4"
