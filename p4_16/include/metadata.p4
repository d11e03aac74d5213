// The metadata that the ingress controls pass to one another about a packet, and its constants.

// What is plugged into a port. A port that the agent has not set up has role 0 and is refused.
const bit<3> ROLE_CLIENT = 1;
const bit<3> ROLE_SERVER = 2;
const bit<3> ROLE_UPLINK = 3;   // on a leaf, to a spine
const bit<3> ROLE_DOWNLINK = 4; // on a spine, to a leaf
const bit<3> ROLE_RECIRCULATION = 5;
#ifdef TUNNELS
const bit<3> ROLE_CLIENT_LEAVES = 6; // on a cache node, to all client leaves
#endif

// A port's entry in $PORT_METADATA. The parser has it before the first stage, which saves a table's stage.
struct port_t {
    bit<3> role;
    // A `walk` recirculates a packet through a switch's pipes, as each has its own registers. For a coherence
    // packet, it is this switch's part of the invalidation path. The bit is set if a coherence packet from
    // this port, or a reply to be delivered, has another pipe to visit, through walk_port.
    bit<1> walk;
    PortId_t walk_port;
    // Whether the whole walk has more than one pipe, and its first recirculation port.
    bit<1> several_pipes;
    PortId_t first_port;
}

// What the switch does with a packet; features/admission.p4 decides.
typedef bit<4> task_t;
const task_t TASK_NONE = 0;       // only route it, or drop it
const task_t TASK_DISPATCH = 1;   // a request at its client leaf
const task_t TASK_DELIVER = 2;    // a reply at its client leaf
const task_t TASK_PASS_WRITE = 4; // a request other than a read, on its way to the server
const task_t TASK_PASS_REPLY = 5; // a reply on its way to the client leaf
const task_t TASK_READ = 8;       // a read that this cache may answer
const task_t TASK_PASS_READ = 9;  // a read that crosses a spine on its way to the leaf
const task_t TASK_INVALIDATE = 12;
const task_t TASK_UPDATE = 13;
// Tasks that go together differ in the last bit only.
#define IS_READ(task) (task[3:1] == 4)
#define IS_COHERENCE(task) (task[3:1] == 6)
#define IS_FOR_CACHE(task) (task[3:2] != 0)

// Why a packet is dropped: the index into the counter of features/drops.p4.
typedef bit<8> refusal_t;
const refusal_t REFUSAL_NONE = 0;
const refusal_t REFUSAL_MALFORMED = 1;
const refusal_t REFUSAL_FORBIDDEN = 2;   // not allowed from this kind of port
const refusal_t REFUSAL_UNSUPPORTED = 3; // not IPv4, or IPv4 with options
const refusal_t REFUSAL_EXPIRED = 4;
const refusal_t REFUSAL_NO_ROUTE = 5;
const refusal_t REFUSAL_WRONG_NODE = 6;
const refusal_t REFUSAL_OVER_RATE = 7;
#define REFUSALS 8

// A hot-key report, which the deparser sends to the agent.
struct hot_key_t {
    node_t node;
    bit<32> digest0;
    bit<32> digest1;
    bit<32> digest2;
    bit<32> digest3;
}

const DigestType_t DIGEST_HOT_KEY = 1;

#ifdef IS_APPLIANCE
// Who sent a datagram, by its outer headers. A stray one is damaged, or not for this switch's endpoint.
typedef bit<2> sender_t;
const sender_t SENDER_STRAY = 0;
const sender_t SENDER_READER = 1;
const sender_t SENDER_LOWER_NODE = 2;
#endif

#include "containers.p4"
struct metadata_t {
    port_t port;
    bool bad_checksum;
    task_t task;
    refusal_t refusal;
    // A leaf sends the packet to the spine named in hdr.cache.via, whatever its IPv4 destination.
    bool upward;
    // The cache node that the packet is for. One chip may emulate many.
    node_t node;
    // Whether the key has a table entry here, and its slot if so.
    bool listed;
    slot_t slot;
    // The slot's stamp, for a read or for an update that took effect. Zero otherwise.
    bit<32> stamp;
#ifdef IS_APPLIANCE
    bool bad_outer_checksum;
    sender_t sender;
    // The slot generation that a lower node's coherence packet names. Zero if anyone else sent the packet.
    bit<32> tenancy;
#endif
}
