// Includes everything that a program needs besides its Ingress control. Every program starts with this file,
// and ends with main.p4. Before it, a program defines which of these it is:
//
//     HAS_CACHE       it caches keys
//     IS_LEAF         it has uplinks to spines
//     IS_CLIENT_LEAF  it dispatches clients' requests
//     IS_APPLIANCE    its packets come and go inside a tunnel's outer headers
//
// A build for a software switch whose links are tunnels has -DTUNNELS.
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
