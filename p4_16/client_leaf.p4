// The program of a client rack's leaf switch, which is a request's first hop and a reply's last:
//
//     client -- CLIENT LEAF -- spine -- storage leaf -- shim
//
// It caches nothing. It finds each request's server, and sends a read to the less loaded of the key's two
// possible copies. Each control below is in the file of the same name in features/.
#define IS_LEAF
#define IS_CLIENT_LEAF
#include "include/common.p4"
#include "features/admission.p4"
#include "features/echo.p4"
#include "features/dispatch.p4"
#ifdef TUNNELS
#include "features/bypass.p4"
#endif
#include "features/routing.p4"
#include "features/drops.p4"

control Ingress(
        inout headers_t hdr,
        inout metadata_t meta,
        in ingress_intrinsic_metadata_t ig_intr_md,
        in ingress_intrinsic_metadata_from_parser_t ig_prsr_md,
        inout ingress_intrinsic_metadata_for_deparser_t ig_dprsr_md,
        inout ingress_intrinsic_metadata_for_tm_t ig_tm_md) {
    Admission() admission;
    Echo() echo;
    Dispatch() dispatch;
#ifdef TUNNELS
    Bypass() bypass;
#endif
    Routing() routing;
    Drops() drops;

    apply {
        admission.apply(hdr, meta, ig_prsr_md.parser_err);
        echo.apply(hdr, meta);
        dispatch.apply(hdr, meta, ig_prsr_md.global_tstamp);
#ifdef TUNNELS
        bypass.apply(hdr, meta, ig_prsr_md.global_tstamp);
#endif
        routing.apply(hdr, meta, ig_tm_md);
        drops.apply(meta, ig_dprsr_md.drop_ctl);
    }
}

#include "include/main.p4"
