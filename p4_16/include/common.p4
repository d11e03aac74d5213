// What every program starts with.
//
// The features are flat on purpose: each table tests meta.task itself. On Tofino 1 nothing else may
// be placed between the first and last stage of an if block, and the value needs nearly every ALU.
#include "arch.p4"
#include "sizes.p4"
#include "blocks.p4"
#include "headers.p4"
#include "metadata.p4"
#include "parser.p4"
#include "deparser.p4"
#include "egress.p4"
