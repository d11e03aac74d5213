// One table of each kind, for the tests of BF Runtime. A frame is a probe_h.
#include <core.p4>
#if __TARGET_TOFINO__ == 2
#include <t2na.p4>
#else
#include <tna.p4>
#endif

header probe_h {
    bit<32> key;
    bit<16> index;
    bit<8> report;
    bit<8> tag;
    bit<128> wide;
}

struct headers_t { probe_h probe; }
struct port_t { bit<8> zone; }
struct metadata_t { port_t port; }
struct pair_t { bit<32> count; bit<32> last; }
struct report_t { bit<32> key; bit<128> wide; }
struct empty_t {}

parser IngressParser(
        packet_in packet,
        out headers_t hdr,
        out metadata_t meta,
        out ingress_intrinsic_metadata_t ig_intr_md) {
    state start {
        packet.extract(ig_intr_md);
        meta.port = port_metadata_unpack<port_t>(packet);
        packet.extract(hdr.probe);
        transition accept;
    }
}

control Ingress(
        inout headers_t hdr,
        inout metadata_t meta,
        in ingress_intrinsic_metadata_t ig_intr_md,
        in ingress_intrinsic_metadata_from_parser_t ig_prsr_md,
        inout ingress_intrinsic_metadata_for_deparser_t ig_dprsr_md,
        inout ingress_intrinsic_metadata_for_tm_t ig_tm_md) {
    DirectCounter<bit<64>>(CounterType_t.PACKETS_AND_BYTES) matched;
    Counter<bit<64>, bit<16>>(2048, CounterType_t.PACKETS) seen;
    Meter<bit<16>>(16, MeterType_t.PACKETS) policer;
    Lpf<bit<32>, bit<16>>(16) rates;

    Register<bit<16>, bit<16>>(2048, 7) visits;
    RegisterAction<bit<16>, bit<16>, bit<16>>(visits) visit = {
        void apply(inout bit<16> value) { value = value + 1; }
    };
    Register<pair_t, bit<16>>(16) pairs;
    RegisterAction<pair_t, bit<16>, bit<32>>(pairs) note = {
        void apply(inout pair_t value) {
            value.count = value.count + 1;
            value.last = hdr.probe.key;
        }
    };

    action send(PortId_t port) {
        ig_tm_md.ucast_egress_port = port;
        matched.count();
    }
    action discard() {
        ig_dprsr_md.drop_ctl = 1;
        matched.count();
    }
    action mark(bit<8> tag) { hdr.probe.tag = tag; }

    table forward {
        key = { hdr.probe.key : exact; }
        actions = { send; discard; }
        default_action = discard();
        counters = matched;
        size = 8192;
    }
    table small {
        key = { hdr.probe.wide : exact; hdr.probe.index : exact; }
        actions = { mark; @defaultonly NoAction; }
        const default_action = NoAction();
        size = 4;
    }
    table routes {
        key = { hdr.probe.key : lpm; }
        actions = { mark; NoAction; }
        size = 16;
    }
    table filters {
        key = { hdr.probe.key : ternary; hdr.probe.index : range; }
        actions = { mark; NoAction; }
        size = 16;
    }
    table constant {
        key = { hdr.probe.report : exact; }
        actions = { mark; NoAction; }
        const entries = { 9 : mark(9); }
        size = 1;
    }

    apply {
        hdr.probe.tag = meta.port.zone;
        forward.apply();
        small.apply();
        routes.apply();
        filters.apply();
        constant.apply();
        seen.count(hdr.probe.index);
        visit.execute(hdr.probe.index);
        if (hdr.probe.index < 16) {
            note.execute(hdr.probe.index);
        }
        if (hdr.probe.report == 1) {
            ig_dprsr_md.digest_type = 1;
        } else if (hdr.probe.report == 2) {
            hdr.probe.tag = policer.execute(hdr.probe.index);
        } else if (hdr.probe.report == 3) {
            hdr.probe.key = rates.execute(hdr.probe.key, hdr.probe.index);
        }
        ig_tm_md.bypass_egress = 1;
    }
}

control IngressDeparser(
        packet_out packet,
        inout headers_t hdr,
        in metadata_t meta,
        in ingress_intrinsic_metadata_for_deparser_t ig_dprsr_md) {
    Digest<report_t>() report;

    apply {
        if (ig_dprsr_md.digest_type == 1) {
            report.pack({hdr.probe.key, hdr.probe.wide});
        }
        packet.emit(hdr);
    }
}

parser EgressParser(
        packet_in packet,
        out empty_t hdr,
        out empty_t meta,
        out egress_intrinsic_metadata_t eg_intr_md) {
    state start {
        packet.extract(eg_intr_md);
        transition accept;
    }
}

control Egress(
        inout empty_t hdr,
        inout empty_t meta,
        in egress_intrinsic_metadata_t eg_intr_md,
        in egress_intrinsic_metadata_from_parser_t eg_prsr_md,
        inout egress_intrinsic_metadata_for_deparser_t eg_dprsr_md,
        inout egress_intrinsic_metadata_for_output_port_t eg_oport_md) {
    apply {}
}

control EgressDeparser(
        packet_out packet,
        inout empty_t hdr,
        in empty_t meta,
        in egress_intrinsic_metadata_for_deparser_t eg_dprsr_md) {
    apply {}
}

Pipeline(IngressParser(), Ingress(), IngressDeparser(), EgressParser(), Egress(), EgressDeparser()) pipe;
Switch(pipe) main;
