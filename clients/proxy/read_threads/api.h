/* What Python sees of a read thread. cffi parses this file, so it has no includes and no macros. */

/* What Python knows of the cluster. It writes this at any time, and all threads read it. */
struct cluster_view {
    volatile bool hash_tags;
    volatile bool is_down[4096]; /* for each server bucket */
};

struct settings {
    void *blake2b;
    const struct cluster_view *cluster;
    uint64_t first_client;
    double resend_after;
    int udp;     /* connected to the service, and non-blocking */
    int returns; /* an eventfd, which is signalled when loans come back */
    bool batching;
};

enum outcome {
    NOT_PLAIN,  /* the next command or its reply needs Python, or the client is slow to read */
    UNANSWERED, /* the next GETs have waited since `began` */
    BROKEN,     /* there was no memory for what Python needs, so the connection has to be closed */
};

/* A connection that is lent to a thread. Python owns the memory, and leaves it alone until it comes back. */
struct loan {
    /* Set by Python. */
    int fd;
    bool is_resp3;
    uint32_t prefix_length;
    char prefix[32];

    /* Set by the thread. `rest` has the replies that it could not send, and then the commands that it has not
     * answered. The key of a read that got no answer in time may be among those. */
    enum outcome outcome;
    uint64_t served;
    double began;
    char *rest;
    uint32_t unsent_length, input_length;
    int32_t overdue_key_at;
    uint32_t overdue_key_length;
    struct loan *next;

    /* The thread's own. */
    struct slice *slice;
    bool is_readable, has_hung_up, is_active;
};

struct counters {
    uint64_t reads, shared_reads, resends;
    uint64_t by_copy[3];
    double last_answer; /* in Unix seconds */
};

/* Starts a thread. Returns NULL, with errno set, if it cannot. */
struct read_thread *thread_start(const struct settings *settings);
/* Ends and frees it. Its connections are left in the middle of their work, and have to be closed. */
void thread_stop(struct read_thread *thread);
/* Returns 0, or an errno. */
int thread_lend(struct read_thread *thread, struct loan *loan);
/* Returns the list of the loans that have come back. Each is passed to `thread_release` once it is read. */
struct loan *thread_take_returns(struct read_thread *thread);
void thread_release(struct read_thread *thread, struct loan *loan);
const struct counters *thread_counters(const struct read_thread *thread);
