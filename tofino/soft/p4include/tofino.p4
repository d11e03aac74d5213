// The part of TNA that the software switch runs, for both chips. Externs are built into its compiler.
// The two headers have the chip's layout, because parsers read them from the front of the packet.
#ifndef SOFT_TOFINO_P4
#define SOFT_TOFINO_P4

#include <core.p4>

#if __TARGET_TOFINO__ == 1
typedef bit<5> QueueId_t;
const bit<32> PORT_METADATA_SIZE = 64;
#else
typedef bit<7> QueueId_t;
const bit<32> PORT_METADATA_SIZE = 192;
#endif
typedef bit<9> PortId_t;
typedef bit<3> DigestType_t;

const bit<16> PARSER_ERROR_OK = 0;
const bit<16> PARSER_ERROR_NO_MATCH = 1;
const bit<16> PARSER_ERROR_PARTIAL_HDR = 2;
const bit<16> PARSER_ERROR_TIMEOUT_USER = 8;

enum CounterType_t { PACKETS, BYTES, PACKETS_AND_BYTES }
enum MeterType_t { PACKETS, BYTES }
enum bit<8> MeterColor_t { GREEN = 0, YELLOW = 1, RED = 3 }
enum HashAlgorithm_t { IDENTITY, CRC8, CRC16, CRC32, CUSTOM }

header ingress_intrinsic_metadata_t {
    bit<1> resubmit_flag;
    bit<6> _unused;
    PortId_t ingress_port;
    bit<48> ingress_mac_tstamp;
}

struct ingress_intrinsic_metadata_from_parser_t {
    bit<48> global_tstamp;
    bit<16> parser_err;
}

struct ingress_intrinsic_metadata_for_deparser_t {
    bit<3> drop_ctl;
    DigestType_t digest_type;
}

struct ingress_intrinsic_metadata_for_tm_t {
    PortId_t ucast_egress_port;
    QueueId_t qid;
    bit<1> bypass_egress;
    // Accepted, and without effect: there are no buffer pools and no cut-through.
    bit<3> ingress_cos;
    bit<2> packet_color;
    bit<1> disable_ucast_cutthru;
}

header egress_intrinsic_metadata_t {
    bit<7> _unused0;
    PortId_t egress_port;
    bit<5> _unused1;
    bit<19> enq_qdepth;
#if __TARGET_TOFINO__ == 1
    bit<22> _unused2;
    bit<18> enq_tstamp;
    bit<5> _unused3;
    bit<19> deq_qdepth;
    bit<30> _unused4;
    bit<18> deq_timedelta;
    bit<27> _unused5;
#else
    bit<8> _unused2;
    bit<32> enq_tstamp;
    bit<5> _unused3;
    bit<19> deq_qdepth;
    bit<16> _unused4;
    bit<32> deq_timedelta;
    bit<25> _unused5;
#endif
    QueueId_t egress_qid;
    bit<16> _unused6;
    bit<16> pkt_length;
#if __TARGET_TOFINO__ == 2
    bit<8> _unused7;
#endif
}

struct egress_intrinsic_metadata_from_parser_t {
    bit<48> global_tstamp;
    bit<16> parser_err;
}

struct egress_intrinsic_metadata_for_deparser_t {
    bit<3> drop_ctl;
}

struct egress_intrinsic_metadata_for_output_port_t {}

#endif
