// The control plane: binary protocol, framed transport. Fields and methods are only ever added, and released
// names never change. core/protocol/messages/ says what each struct and field means, and
// core/protocol/services.py what each method does. Some have other names there:
//
//   Heir      Target              Parcel    Batch              Spread    ReplicaSet
//   Handover  Migration           Holding   DirectoryEntry     Standing  AdmissionStatus
//   Arrival   IncomingMigration   Survey    LoadReport

exception Refused {
    1: string reason
}

struct Port {
    1: string name
    2: i32 role
    3: string speed
    4: string fec
}

struct Hop {
    1: string port
    2: string mac
}

struct TunnelPeer {
    1: string mac
    2: string port
    3: string endpoint
    4: bool unprotected
    5: string host_address
}

struct ApplianceConfig {
    1: string endpoint
    2: string gateway_mac
    3: map<string, string> lower_nodes
}

struct Server {
    1: string name
    2: string address
    3: i32 leaf
    4: string shim
    5: optional i32 via
}

struct CacheId {
    1: i32 layer
    2: i32 node
    3: i64 term
}

struct CacheConfig {
    1: CacheId id
    2: i32 size
    3: i32 threshold
    4: i32 cost
    5: string admission
}

struct AgentConfig {
    1: i64 epoch
    2: string program
    3: string mac
    4: string service_address
    5: list<Port> ports
    6: map<string, Hop> routes
    7: map<i32, Hop> uplinks
    8: list<Server> servers
    9: list<i32> server_buckets
    10: list<i32> spine_buckets
    11: optional CacheConfig cache
    12: string cluster
    13: string mechanism
    14: bool probe_numbers
    15: i32 shared_by
    16: list<TunnelPeer> tunnels
    17: string open_port
    18: optional ApplianceConfig appliance
    19: list<i32> third_buckets
}

struct CachePeer {
    1: CacheId id
    2: string agent
}

struct Heir {
    1: string shim
    2: list<i32> buckets
    3: bool given_up
}

struct Handover {
    1: i32 stage
    2: i64 since
    3: list<Heir> heirs
    4: i64 receipt
    5: i64 rate
}

struct Arrival {
    1: string source
    2: list<i32> buckets
    3: i64 receipt
}

struct CancelledMigration {
    1: string source
    2: list<i32> buckets
    3: i64 since
}

struct ShimConfig {
    1: i64 epoch
    2: string name
    3: i32 leaf
    4: list<CachePeer> caches
    5: list<i32> buckets
    6: bool prefer_availability
    7: optional Handover handover
    8: string cluster
    9: list<Arrival> arrivals
    10: string coherence
    11: bool hash_tags
    12: list<CancelledMigration> cancelled
    13: list<i32> held_back
    14: i32 value_bytes
    15: list<i32> third_layer
}

struct AgentAmendment {
    1: string cluster
    2: i64 base
    3: i64 epoch
    4: map<string, Hop> routes
    5: map<i32, i32> server_buckets
    6: map<i32, i32> spine_buckets
    7: map<i32, i32> third_buckets
    8: optional CacheConfig cache
}

struct ShimAmendment {
    1: string cluster
    2: i64 base
    3: i64 epoch
    4: list<i32> removed_caches
    5: map<i32, CachePeer> added_caches
    6: list<i32> third_layer
}

struct ShimPlacement {
    1: optional ShimConfig config
    2: list<i32> occupied
}

struct Item {
    1: binary key
    2: optional binary value
    3: i64 deadline
    4: bool is_dump
}

struct Parcel {
    1: string source
    2: i64 number
    3: list<Item> items
    4: i64 follows
    5: i64 receipt
}

struct Holding {
    1: binary digest
    2: i64 tenancy
}

struct KeyRate {
    1: binary digest
    2: double reads
    3: double writes
}

struct Survey {
    1: double requests
    2: list<KeyRate> keys
}

struct Spread {
    1: binary digest
    2: list<i32> spines
}

struct LeaseRequest {
    1: string holder
    2: string cluster
    3: i64 done
    4: string address
}

struct Lease {
    1: i64 epoch
    2: double seconds
    3: optional AgentConfig config
    4: list<Spread> replica_sets
}

struct KeyName {
    1: binary digest
    2: binary key
    3: i32 part
}

struct KeyFacts {
    1: optional i64 length
    2: optional i64 lifetime
    3: bool valid
    4: bool shunned
}

struct Standing {
    1: bool listed
    2: bool barred
    3: i64 reads
    4: i32 threshold
    5: i32 room
    6: double coldest
    7: i32 eviction_reason
}

struct Health {
    1: i64 epoch
    2: string problem
    3: i64 done
    4: list<i32> dark_uplinks
    5: string warning
    6: string cluster
    7: string obstacle
    8: bool quiet
    9: i64 receipt
    10: bool advisory
    11: string release
    12: double scanned
    13: i64 sent
    14: i64 discarded
    15: bool takes_probes
    16: bool takes_amendments
}

struct ProbePath {
    1: i32 spine
    2: string client
}

struct SpineStatus {
    1: string name
    2: string phase
    3: bool drained
    4: i32 layer
}

struct Concern {
    1: i32 kind
    2: list<string> subjects
    3: string text
    4: bool advisory
}

struct ClusterStatus {
    1: bool leader
    2: i64 epoch
    3: list<SpineStatus> spines
    4: list<string> concerns
    5: list<string> handovers
    6: list<string> advisories
    7: list<Concern> concern_details
    8: string mechanism
    9: i32 cache_size
    10: map<string, string> releases
    11: i32 leases
}

struct TableSummary {
    1: string name
    2: string type
    3: i64 size
    4: bool is_array
}

struct PageRequest {
    1: string table
    2: i64 start
    3: i64 count
    4: i64 snapshot
    5: bool with_zeros
}

struct TablePage {
    1: string content
    2: i64 next_start
    3: i64 total
    4: i64 snapshot
}

struct FramePattern {
    1: binary value
    2: binary mask
}

struct Recorded {
    1: binary data
    2: i64 dropped
}

service Agent {
    void configure(1: AgentConfig config) throws (1: Refused refused)
    Health amend(1: AgentAmendment amendment) throws (1: Refused refused)
    AgentConfig configuration() throws (1: Refused refused)
    Health health() throws (1: Refused refused)
    i64 await_change(1: i64 done) throws (1: Refused refused)
    map<string, i64> counters() throws (1: Refused refused)
    map<string, i64> received_bytes() throws (1: Refused refused)
    list<bool> holds(1: list<binary> digests) throws (1: Refused refused)
    Standing standing(1: binary digest) throws (1: Refused refused)

    Survey survey(1: i32 hottest, 2: list<binary> also) throws (1: Refused refused)
    void spread(1: list<Spread> spreads) throws (1: Refused refused)

    void sweep(1: string server) throws (1: Refused refused)
    void evict(1: list<Holding> holdings, 2: i32 reason = 0) throws (1: Refused refused)

    list<TableSummary> tables() throws (1: Refused refused)
    TablePage read_table(1: PageRequest request) throws (1: Refused refused)
}

service Shim {
    void configure(1: ShimConfig config) throws (1: Refused refused)
    Health amend(1: ShimAmendment amendment) throws (1: Refused refused)
    ShimPlacement placement(1: bool hash_tags = false) throws (1: Refused refused)
    Health health() throws (1: Refused refused)
    map<string, i64> counters() throws (1: Refused refused)

    list<i32> probe(1: list<ProbePath> paths) throws (1: Refused refused)
    void send_burst(1: ProbePath path) throws (1: Refused refused)

    list<KeyName> names(1: list<binary> digests) throws (1: Refused refused)
    KeyFacts describe(1: binary key) throws (1: Refused refused)
    i64 drop(1: binary key) throws (1: Refused refused)
    i64 drop_all() throws (1: Refused refused)

    list<KeyRate> survey() throws (1: Refused refused)
    void shun(1: list<binary> digests) throws (1: Refused refused)

    list<Holding> hold(1: CacheId cache, 2: i32 width, 3: list<Holding> holdings, 4: bool can_replace = false)
        throws (1: Refused refused)
    void release(1: CacheId cache, 2: list<Holding> holdings) throws (1: Refused refused)
    list<Holding> holdings(1: CacheId cache) throws (1: Refused refused)

    i64 begin_copy(1: string source, 2: list<i32> buckets, 3: bool is_intact) throws (1: Refused refused)
    bool continue_copy(1: Parcel parcel) throws (1: Refused refused)
    bool continue_copy_with_dumps(1: Parcel parcel) throws (1: Refused refused)
    bool has_copy(1: string source) throws (1: Refused refused)
    void inherit(1: Parcel parcel) throws (1: Refused refused)
}

service Controller {
    ClusterStatus status() throws (1: Refused refused)
    string state() throws (1: Refused refused)
    void set_drained(1: string spine, 2: bool drained) throws (1: Refused refused)
    Lease renew_lease(1: LeaseRequest request) throws (1: Refused refused)
}

// Only a chip that runs virtual switches has this one.
service Relay {
    list<binary> reports(1: i32 node) throws (1: Refused refused)
    void renew_sketch() throws (1: Refused refused)
}

// Only a lab has this one.
service Bench {
    void refresh() throws (1: Refused refused)
    void set_power(1: string name, 2: bool on) throws (1: Refused refused)
    void set_cable(1: string leaf, 2: string spine, 3: bool plugged) throws (1: Refused refused)
    void set_driver(1: string name, 2: bool running) throws (1: Refused refused)
    list<string> failed() throws (1: Refused refused)

    i64 start_capture(1: string name, 2: i32 port) throws (1: Refused refused)
    i64 start_trace(1: list<FramePattern> patterns) throws (1: Refused refused)
    Recorded read_recording(1: i64 number) throws (1: Refused refused)
    void renew_recording(1: i64 number) throws (1: Refused refused)
    void stop_recording(1: i64 number) throws (1: Refused refused)
}
