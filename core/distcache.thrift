// The control plane: binary protocol, framed transport. core/protocol/messages.py has the same structs as
// typed classes, and says what the fields mean. Fields are only ever added.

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
}

struct CachePeer {
    1: CacheId id
    2: string agent
}

struct Heir {
    1: string shim
    2: list<i32> buckets
}

struct Handover {
    1: i32 stage
    2: i64 since
    3: list<Heir> heirs
    4: i64 receipt
}

struct Arrival {
    1: string source
    2: list<i32> buckets
    3: i64 receipt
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
}

struct ShimPlacement {
    1: optional ShimConfig config
    2: list<i32> occupied
}

struct Item {
    1: binary key
    2: optional binary value
    3: i64 deadline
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
}

struct SpineStatus {
    1: string name
    2: string phase
    3: bool drained
}

struct ClusterStatus {
    1: bool leader
    2: i64 epoch
    3: list<SpineStatus> spines
    4: list<string> concerns
    5: list<string> handovers
    6: list<string> advisories
}

service Agent {
    void configure(1: AgentConfig config) throws (1: Refused refused)
    // The last one that it accepted, for a controller that has no state. Refused before the first.
    AgentConfig configuration() throws (1: Refused refused)
    Health health() throws (1: Refused refused)
    map<string, i64> counters() throws (1: Refused refused)
    // For each digest, whether the switch has a slot for it.
    list<bool> holds(1: list<binary> digests) throws (1: Refused refused)
    Standing standing(1: binary digest) throws (1: Refused refused)

    // The `hottest` cached keys, those that were spread to it, and those of `also` that it holds.
    Survey survey(1: i32 hottest, 2: list<binary> also) throws (1: Refused refused)
    // Replaces the last list. A spine takes the keys that name it; a client leaf sends reads to them.
    void spread(1: list<Spread> spreads) throws (1: Refused refused)

    // From a shim. Returns once no key of that server is left in the switch.
    void sweep(1: string server) throws (1: Refused refused)
    // From a shim, for keys that it will not fill. The reason is an EvictionReason of core/protocol/messages.py.
    void evict(1: list<Holding> holdings, 2: i32 reason = 0) throws (1: Refused refused)
}

service Shim {
    void configure(1: ShimConfig config) throws (1: Refused refused)
    // For a controller that has no state. Refused until the answer is ready, which may take a scan of the store.
    ShimPlacement placement() throws (1: Refused refused)
    Health health() throws (1: Refused refused)
    map<string, i64> counters() throws (1: Refused refused)

    // Of those digests that switches hold, where a request has told the key.
    list<KeyName> names(1: list<binary> digests) throws (1: Refused refused)
    KeyFacts describe(1: binary key) throws (1: Refused refused)
    // Each returns how many copies there were, once no switch has them.
    i64 drop(1: binary key) throws (1: Refused refused)
    i64 drop_all() throws (1: Refused refused)

    // Its most written keys since the last survey, with the reads that reached it.
    list<KeyRate> survey() throws (1: Refused refused)
    // Keeps these keys out of the switches, until the next list or epoch.
    void shun(1: list<binary> digests) throws (1: Refused refused)

    // From an agent, once the keys have slots. Returns those that the shim does not take on.
    list<Holding> hold(1: CacheId cache, 2: i32 width, 3: list<Holding> holdings) throws (1: Refused refused)
    // From an agent, once the switch can no longer answer for the keys.
    void release(1: CacheId cache, 2: list<Holding> holdings) throws (1: Refused refused)
    // What the shim believes that a cache holds.
    list<Holding> holdings(1: CacheId cache) throws (1: Refused refused)

    // These three come from the source of a migration.
    // Removes what an earlier copy left in the buckets, and returns the number that the first parcel must follow.
    // Refused until that is done. Nothing is removed unless the source is intact: it still has all of the keys.
    i64 begin_copy(1: string source, 2: list<i32> buckets, 3: bool is_intact) throws (1: Refused refused)
    // True once the store has the parcel. False if it lacks an earlier one, so that the copy has to begin again.
    bool continue_copy(1: Parcel parcel) throws (1: Refused refused)
    // Whether the store has the whole copy, so that the source may delete its own. Refused until that is known.
    bool has_copy(1: string source) throws (1: Refused refused)
    // As `continue_copy`, from a source that does not check that the copy is whole.
    void inherit(1: Parcel parcel) throws (1: Refused refused)
}

service Controller {
    ClusterStatus status() throws (1: Refused refused)
    // The leader's state, in the JSON of its state file.
    string state() throws (1: Refused refused)
    // Takes a spine out of service, or lets it return. Returns once the wish is recorded.
    void set_drained(1: string spine, 2: bool drained) throws (1: Refused refused)
}

// Only in the lab: the hands at its software switches.
service Bench {
    // Adds what the lab's topology has gained, and mends every fault.
    void refresh() throws (1: Refused refused)
    void set_power(1: string name, 2: bool on) throws (1: Refused refused)
    void set_cable(1: string leaf, 2: string spine, 3: bool plugged) throws (1: Refused refused)
    // The switches that have no power.
    list<string> failed() throws (1: Refused refused)
}
