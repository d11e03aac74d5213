// Does the client leaf's work (paper, section 4.2). It maps a request to its server and to the two switches
// that may cache its key, and sends a read to the less loaded of them. It records the loads that a reply
// carries, and hands the reply to the client as if from the service address.
//
// Pipeline: between admission.p4 and routing.p4, in client_leaf.p4 and leaf.p4.
#include "hints.p4"
#include "loads.p4"
#include "sampling.p4"

// Which copy a read is sent to.
typedef bit<2> way_t;
const way_t WAY_LESS_LOADED = 0;
const way_t WAY_LEAF = 1;
const way_t WAY_SPINE = 2;
const way_t WAY_ANY_SPINE = 3;

// The build setting -DTHIRD_LAYER adds the code that IF_THIRD_LAYER wraps.
#ifdef THIRD_LAYER
#include "third_layer.p4"
#define IF_THIRD_LAYER(code) code
#else
#define IF_THIRD_LAYER(code)
#endif

control Dispatch(inout headers_t hdr, inout metadata_t meta, in bit<48> timestamp) {
    LoadTable(COPY_DECAY, 0) leaf_loads;
    // A packet can access a register only once, and a request needs the loads of two spines: the key's own
    // (spine_loads) and a random one (shown_loads). So the spines' loads are kept twice.
    LoadTable(COPY_DECAY, 0) spine_loads;
    // A spine that gets no request sends no new load, so each sample lowers its load by about one request.
    LoadTable(UNIT_COST, LOAD_UNKNOWN) shown_loads;
    LeastLoaded() least_loaded;
    Hints() hints;
    Sampling() sampling;
    IF_THIRD_LAYER(ThirdLayer() third_layer;)
    Random<bit<8>>() dice;

    bit<32> now;
    bit<8> draw;       // this packet's random number
    node_t spine;      // the key's spine
    bit<32> shown;     // the spine that this request samples at random
    bit<32> any_spine; // the least loaded spine, as far as is known
    load_t leaf_load;
    load_t spine_load;
    load_t shown_load;
    load_t excess;     // by how much the key's spine is busier than its leaf, or zero
    bit<16> length;    // the UDP length that the request's header implies
    bool pinned;       // whether store_via has fixed the spine to cross
    hint_t spine_only; // whether the key is thought to be in its spine and not in its leaf
    way_t way;

    action store_at(bit<32> address, node_t leaf) {
        hdr.ipv4.dst = address;
        hdr.cache.leaf = leaf;
        pinned = false;
    }

    // For a rack that some spines cannot reach: its requests cross `via`, whatever the loads say.
    action store_via(bit<32> address, node_t leaf, node_t via) {
        hdr.ipv4.dst = address;
        hdr.cache.leaf = leaf;
        hdr.cache.via = via;
        pinned = true;
    }

    // Maps a key's server bucket to its server and storage leaf. Without an entry the request keeps the
    // service address, to which there is no route.
    table server_buckets {
        key = { hdr.cache.digest0[31:20]: exact @name("bucket"); }
        actions = { store_at; store_via; }
        size = BUCKETS;
    }

    action cache_at(node_t node) {
        spine = node;
    }

    // Maps a key's spine bucket to the spine that may cache it.
    table spine_buckets {
        key = { hdr.cache.digest0[15:4]: exact @name("bucket"); }
        actions = { cache_at; }
        size = BUCKETS;
    }

    action replace_spine(node_t node) {
        spine = node;
        way = WAY_LESS_LOADED;
    }

    action go(way_t which) {
        way = which;
    }

    // Overrides the choice of copy, for the mechanisms that do not keep one copy in each layer. It matches
    // only a part of the digest; another key that matches by chance suffers nothing worse than a miss.
    table overrides {
        key = {
            hdr.cache.digest0: ternary @name("digest0");
            draw: range @name("draw");
        }
        actions = { replace_spine; go; }
        const default_action = go(WAY_LESS_LOADED);
        size = OVERRIDES;
    }

    action show(bit<32> node) {
        shown = node;
    }

    // Maps a random byte to one of the spines in service.
    table draws {
        key = { draw: exact @name("draw"); }
        actions = { show; }
        size = 256;
    }

    // A reply carries the load of the spine that it crossed, so that spine's cells are the ones to write.
    action follow() {
        spine = hdr.cache.via;
        shown = (bit<32>) hdr.cache.via;
    }

    action prepare() {
        now = timestamp[CLOCK_BITS];
        length = hdr.cache.key_length + hdr.cache.value_length;
    }

    action roll() {
        draw = dice.get();
    }

    // Records the client's address for the reply, and sends the request up to a spine.
    action launch() {
        hdr.cache.origin_address = hdr.ipv4.src;
        hdr.cache.origin_port = hdr.udp.src;
        hdr.cache.spine = spine;
        hdr.cache.hint = 0;
        meta.upward = true;
    }

    action ask_spine() {
        launch();
        hdr.cache.copy = COPY_SPINE;
        hdr.cache.via = spine;
    }

    action ask(bit<8> copy) {
        launch();
        hdr.cache.copy = copy;
        hdr.cache.via = any_spine[7:0];
    }

    action ask_pinned(bit<8> copy) {
        launch();
        hdr.cache.copy = copy;
    }

    // Chooses the copy that may answer and the spine to cross. A request that is not for its key's own spine
    // crosses the least loaded one, unless it is pinned. One read in 64 ignores a hint, so that the leaf gets
    // to answer, and so to end the hint, once it holds the key too.
    table choice {
        key = {
            meta.task: ternary;
            hdr.cache.op: ternary;
            pinned: ternary @name("pinned");
            way: ternary @name("way");
            excess: ternary @name("excess");
            spine_only: ternary @name("spine_only");
            draw: ternary @name("draw");
        }
        actions = { ask_spine; ask; ask_pinned; NoAction; }
        const entries = {
            (TASK_DISPATCH, OP_GET, true, _, _, _, _): ask_pinned(COPY_LEAF);
            (TASK_DISPATCH, _, true, _, _, _, _): ask_pinned(COPY_SERVER);
            (TASK_DISPATCH, OP_GET, _, WAY_LESS_LOADED, 0, _, _): ask_spine();
            (TASK_DISPATCH, OP_GET, _, WAY_LESS_LOADED, _, ANY_HINT(1), 0 &&& 0x3F): ask(COPY_LEAF);
            (TASK_DISPATCH, OP_GET, _, WAY_LESS_LOADED, _, ANY_HINT(1), _): ask_spine();
            (TASK_DISPATCH, OP_GET, _, WAY_SPINE, _, _, _): ask_spine();
            (TASK_DISPATCH, OP_GET, _, WAY_ANY_SPINE, _, _, _): ask(COPY_SPINE);
            (TASK_DISPATCH, OP_GET, _, _, _, _, _): ask(COPY_LEAF);
            (TASK_DISPATCH, _, _, _, _, _, _): ask(COPY_SERVER);
        }
        const default_action = NoAction();
        size = 16;
    }

    action deliver(bit<32> address) {
        hdr.ipv4.src = address;
        hdr.udp.src = SERVICE_PORT;
        hdr.udp.dst = hdr.cache.origin_port;
    }

    // Holds the service address, as the parameter of its default action.
    table service {
        actions = { deliver; }
        default_action = deliver(0);
        size = 1;
    }

    apply {
        sampling.apply(hdr, meta);
        prepare();
        roll();
        // The port's role is known a stage before the task.
        if (meta.port.role == ROLE_CLIENT) {
            spine_buckets.apply();
        } else {
            follow();
        }
        if (meta.port.role == ROLE_CLIENT && hdr.cache.isValid()) {
            server_buckets.apply();
        }
        if (meta.task == TASK_DISPATCH) {
            draws.apply();
            overrides.apply();
        }
        length = length + FIXED_BYTES;
        // A hit in a spine never reached the storage leaf, so its leaf_load is whatever the client sent.
        if (meta.task == TASK_DISPATCH || hdr.cache.copy != COPY_SPINE) {
            leaf_loads.apply(meta.task, hdr.cache.leaf, now, hdr.cache.leaf_load, leaf_load);
        }
        spine_loads.apply(meta.task, spine, now, hdr.cache.via_load, spine_load);
        shown_loads.apply(meta.task, shown[7:0], now, hdr.cache.via_load, shown_load);
        least_loaded.apply(meta.task, shown, shown_load, any_spine);
        hints.apply(hdr, meta.task, spine_only);
        excess = spine_load |-| leaf_load;
        IF_THIRD_LAYER(third_layer.apply(hdr, meta, now, draw, way, spine_only, leaf_load, spine_load, spine, excess);)
        if (meta.task == TASK_DISPATCH && length != hdr.udp.length) {
            meta.refusal = REFUSAL_MALFORMED;
        }
        choice.apply();
        // Each pipe has its own load tables, so a sampled reply first visits every pipe that has clients.
        if (meta.task == TASK_DELIVER && meta.port.walk == 0) {
            service.apply();
        }
    }
}
