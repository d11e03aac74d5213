// The sizes of the tables and registers. The agent learns them from the running program's schema.

// Build settings: -DCACHE_SLOTS=N and -DVALUE_BLOCKS=N.
#ifndef CACHE_SLOTS
#define CACHE_SLOTS 32768
#endif
// A block is 16 bytes of value: the four stateful ALUs of one stage, at one word each.
#ifndef VALUE_BLOCKS
#define VALUE_BLOCKS 8
#endif
// No chip has the ALUs for over 256 bytes, so such a build is for the software switch alone.
#if VALUE_BLOCKS > 16
#define VALUES_IN_SOFTWARE
// On Tofino 2 a value of over 128 bytes takes two words from each ALU. A narrower one keeps the registers
// whose names were released, by which an older agent finds the width.
#elif __TARGET_TOFINO__ == 2 && VALUE_BLOCKS > 8
#define VALUES_IN_PAIRS
#endif

#define SKETCH_CELLS 65536
#define BLOOM_CELLS 262144
// On Tofino 1, leaf.p4 has one sketch row and one Bloom row fewer. With them it would need all 48
// stateful ALUs, and a variant with one more row took 13 stages. IF_ALL_ROWS wraps those two rows' code.
#if defined(HAS_CACHE) && defined(IS_CLIENT_LEAF) && __TARGET_TOFINO__ == 1
#define IF_ALL_ROWS(code)
#else
#define IF_ALL_ROWS(code) code
#endif
#define BUCKETS 4096
// Cache nodes in each layer.
#define NODES 256
#define PIPES 4
#define ROUTES 8192
#define OVERRIDES 2048
#define HINTS 16384

typedef bit<8> node_t;
typedef bit<16> slot_t;
typedef bit<32> load_t;
