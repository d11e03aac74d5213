// An empty egress pipeline. Every packet bypasses egress, but the architecture requires one.

struct empty_t {}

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
