// The control plane: binary protocol, buffered transport. core/messages.py has the same structs as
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
}

struct CacheId {
    1: i32 layer
    2: i32 node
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
}

struct CachePeer {
    1: CacheId id
    2: string agent
}

struct ShimConfig {
    1: i64 epoch
    2: string name
    3: i32 leaf
    4: list<CachePeer> caches
}

struct Holding {
    1: binary digest
    2: i64 tenancy
}

struct Health {
    1: i64 epoch
    2: string problem
}

service Agent {
    void configure(1: AgentConfig config) throws (1: Refused refused)
    Health health() throws (1: Refused refused)
    map<string, i64> counters() throws (1: Refused refused)
    // For each digest, whether the switch has a slot for it.
    list<bool> holds(1: list<binary> digests) throws (1: Refused refused)

    // From a shim. Returns once no key of that server is left in the switch.
    void sweep(1: string server) throws (1: Refused refused)
    // From a shim, for keys that it will not fill.
    void evict(1: list<Holding> holdings) throws (1: Refused refused)
}

service Shim {
    void configure(1: ShimConfig config) throws (1: Refused refused)
    Health health() throws (1: Refused refused)
    map<string, i64> counters() throws (1: Refused refused)

    // From an agent, once the keys have slots. Returns those that the shim does not take on.
    list<Holding> hold(1: CacheId cache, 2: i32 width, 3: list<Holding> holdings) throws (1: Refused refused)
    // From an agent, once the switch can no longer answer for the keys.
    void release(1: CacheId cache, 2: list<Holding> holdings) throws (1: Refused refused)
    // What the shim believes that a cache holds.
    list<Holding> holdings(1: CacheId cache) throws (1: Refused refused)
}
