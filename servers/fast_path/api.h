/* What Python sees of the fast path. cffi reads this file as it is, so it has no preprocessor lines. */

/* A read of a longer key goes to Python. */
enum { MAX_PLAIN_KEY = 255, MAX_THREADS = 64 };
/* As MAX_ARRIVALS and MAX_PACKET of core/tunnel/tunnel.h. */
enum { BATCH = 64, MAX_ARRIVAL = 10240 };

struct fast_path;

struct settings {
    int udp, python; /* the shim's socket, and the epoll of Python's event loop */
    uint32_t threads;
    /* Without a tunnel: where replies go, in the host's byte order. */
    uint32_t address;
    uint16_t udp_port;
    bool may_segment;
    /* With a tunnel: two functions of core/tunnel, and a host for each worker. */
    uint32_t (*host_receive)(void *host, uint8_t *out, uint32_t *ends);
    uint32_t (*host_send)(void *host, const uint8_t *payloads, const uint32_t *lengths, uint32_t count);
    void *hosts[MAX_THREADS];
    void *blake2b; /* libsodium's, as wire.h wants it */
};

/* What the workers have for Python. The datagrams lie end to end. */
struct report {
    uint64_t lost; /* a bit for each worker that has given its connection to Redis up */
    uint32_t count, ends[BATCH];
    uint8_t *datagrams;
};

/* A datagram that is handed to Python counts in none of these, unless it is shed. */
struct counters {
    uint64_t reads, repeats, unsent, shed;
};

/* Returns NULL and sets errno if it fails. No read is plain until it has buckets and connections. */
struct fast_path *fast_path_new(const struct settings *settings);
/* No thread may be in `fast_path_work`. */
void fast_path_free(struct fast_path *path);

/* Runs the first worker in place of the event loop's wait: until Python has something to do, or for so many
 * seconds. Fills the report, and returns whether the event loop has events of its own. */
bool fast_path_serve(struct fast_path *path, double seconds, struct report *report);
/* Runs any other worker, until `fast_path_stop`. All other functions are for the event loop's thread. */
void fast_path_work(struct fast_path *path, uint32_t index);
void fast_path_stop(struct fast_path *path);

/* Gives a worker its own descriptor for this connection to Redis, or none for -1. Returns whether it has one. */
bool fast_path_connect(struct fast_path *path, uint32_t index, int fd);
/* Sets the buckets whose reads may be plain. The reads that have begun go to Python, since a bucket may leave
 * and return before Redis has answered. */
void fast_path_allow(struct fast_path *path, const uint16_t *buckets, uint32_t count, bool hash_tags);
/* Counts a key into the filter of those that are not plain, or out of it. */
void fast_path_exclude(struct fast_path *path, const char *digest, bool is_excluded);
/* Empties that filter. No bucket may be allowed meanwhile. */
void fast_path_clear(struct fast_path *path);

/* Copies out the last key that a worker has kept in this digest's place, and returns its length. */
uint32_t fast_path_recent_key(struct fast_path *path, uint32_t index, const char *digest, char *key);
struct counters fast_path_counters(struct fast_path *path, uint32_t index);
/* Returns the seconds for which Redis has owed a worker a reply, and sent it nothing. */
double fast_path_stall(struct fast_path *path, uint32_t index);
