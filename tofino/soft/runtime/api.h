/* The functions that Python calls. cffi reads this file as it is, so it has no preprocessor lines.
 *
 * Python checks every port, index and row, and makes one call at a time. Each call excludes the packet
 * thread. An int result is 0 or an errno value unless it says otherwise. */

struct fabric;
struct device;
struct program;
struct recorder;

struct fabric *fabric_new(bool virtual_time, uint64_t seed);
int fabric_start(struct fabric *fabric);
void fabric_free(struct fabric *fabric);
uint64_t fabric_now(struct fabric *fabric);
uint64_t fabric_next_event(struct fabric *fabric);
void fabric_advance(struct fabric *fabric, uint64_t nanoseconds);
/* Advances to each frame's time, and has the port with that number receive it. */
void fabric_play(struct device *device, const uint64_t *times, const uint32_t *ports, const char *frames,
                 const size_t *lengths, size_t count);
/* The result stays valid until a frame next moves. */
const uint8_t *fabric_collect(struct fabric *fabric, size_t *size);

struct device *switch_new(struct fabric *fabric, const struct program *program, uint32_t pipes,
                          uint32_t digests_per_pipe, int wakeup_fd);
void switch_power(struct device *device, bool on);
void switch_counters(struct device *device, uint64_t *out);
void digests_listen(struct device *device, bool listening);
/* Returns how many records it moved to `out`, which has room for all that the pipes can hold. */
uint32_t digests_take(struct device *device, uint8_t *out);

void port_recirculate(struct device *device, uint32_t port);
void port_link(struct device *device, uint32_t port, struct device *other, uint32_t other_port);
int port_attach_udp(struct device *device, uint32_t port, int fd, uint32_t host, uint32_t gateway,
                    uint16_t gateway_port, uint32_t peer, uint16_t peer_port);
int port_add_udp_alias(struct device *device, uint32_t port, uint32_t address, uint32_t peer,
                       uint16_t peer_port);
int port_admit_udp(struct device *device, uint32_t port, uint32_t sender, uint16_t sender_port);
int port_attach_raw(struct device *device, uint32_t port, int fd);
void port_detach(struct device *device, uint32_t port);
void port_set_cable(struct device *device, uint32_t port, bool plugged);
void port_enable(struct device *device, uint32_t port, bool enabled);
bool port_is_up(struct device *device, uint32_t port);
void port_counters(struct device *device, uint32_t port, uint64_t *out);
void port_clear_counters(struct device *device, uint32_t port);
/* A frame that is lost, or that finds the delay line full, counts as dropped at the port. */
int port_impair(struct device *device, uint32_t port, bool sending, uint32_t loss_ppm, uint32_t delay_us);
void port_inject(struct device *device, uint32_t port, const char *frames, const size_t *lengths,
                 size_t count);

/* The other calls need this one first. core/tunnel/tunnel_api.h has the types. */
int tunnels_open(struct device *device, int fd, const struct sodium *sodium, uint32_t threads);
/* Ends the threads for good. The descriptor must stay open, since an outbox may still name it. */
void tunnels_close(struct device *device);
struct endpoint *tunnels_endpoint(struct device *device);
void tunnels_configure(struct device *device, uint64_t id, uint32_t open_port);
int tunnels_set_peer(struct device *device, const struct peer_settings *settings);
void tunnels_remove_peer(struct device *device, uint64_t id);

/* A capture's records are those of a pcap file, at `epoch` plus the fabric's time. */
struct recorder *capture_new(struct device *device, uint32_t port, uint64_t epoch, size_t capacity);
/* Each pattern is a value and a mask, of PATTERN_BYTES each. */
struct recorder *trace_new(struct fabric *fabric, const char *patterns, uint32_t count, size_t capacity);
/* Returns how many bytes it moved to `out`, which has the recorder's capacity. */
size_t recorder_take(struct recorder *recorder, uint8_t *out, uint64_t *dropped);
void recorder_free(struct recorder *recorder);
/* Gives a switch the build of its program that traced frames run. */
void switch_instrument(struct device *device, const struct program *program);

/* A qid of -1 is the whole port. The rate is in packets or bytes a second. */
int queue_shape(struct device *device, uint32_t port, int qid, bool on, bool by_bytes, double rate,
                double burst);
int queue_limit(struct device *device, uint32_t port, uint32_t qid, uint32_t frames);
void queue_counters(struct device *device, uint32_t port, uint32_t qid, uint64_t *out);
void queue_clear_counters(struct device *device, uint32_t port, uint32_t qid);

int table_init(struct device *device, uint32_t table, int lookup, uint32_t size, uint32_t key_words,
               uint32_t data_words, uint32_t prefix_word, uint32_t prefix_width);
int table_insert(struct device *device, uint32_t table, uint32_t row, const uint64_t *key, uint64_t rank);
void table_remove(struct device *device, uint32_t table, uint32_t row);
void table_clear(struct device *device, uint32_t table);
void table_set_action(struct device *device, uint32_t table, uint32_t row, uint64_t action,
                      const uint64_t *data, uint32_t words);
void table_set_count(struct device *device, uint32_t table, uint32_t row, bool bytes, uint64_t value);
void table_read(struct device *device, uint32_t table, uint32_t row, uint64_t *out);

/* A pipe of -1 is every pipe. */
int array_init(struct device *device, uint32_t array, uint32_t size, uint32_t word_bytes, uint32_t words,
               bool configured);
void array_read(struct device *device, uint32_t array, int pipe, const uint32_t *cells, uint32_t count,
                uint64_t *out);
void array_write(struct device *device, uint32_t array, int pipe, uint32_t index, const uint64_t *words);
void array_configure(struct device *device, uint32_t array, uint32_t index, const double *settings);
void array_clear(struct device *device, uint32_t array, int pipe);
void param_write(struct device *device, uint32_t param, uint64_t value);
