/* Sends the plain GETs to Redis, and answers them. Whatever is not plain, at either moment, goes to Python. */
#include "fast_path.h"

#include <errno.h>
#include <sys/epoll.h>
#include <unistd.h>

/* Python has to repeat a read whose value is too long or that fails. The next reads then go straight to it,
 * so a workload of such reads costs the store only a 17th more. */
enum { BACK_OFF = 16 };
enum { MAX_LENGTH_DIGITS = 10, INCOMPLETE = 0, BROKEN = -1 };

static struct read *read_at(struct worker *worker, u32 place) {
    return worker->reads + (worker->first + place) % MAX_READS;
}

static void remove_oldest(struct worker *worker) {
    worker->outdated -= worker->outdated > 0;
    /* An idle worker starts over, and so keeps to the same few cache lines. */
    worker->first = --worker->count ? (worker->first + 1) % MAX_READS : 0;
}

/* Closes the connection, if there is one. Its reads go to Python. */
void disconnect(struct worker *worker) {
    if (worker->redis < 0)
        return;
    /* Python has a descriptor for the socket too, so closing ours would not take it out of the epoll. */
    epoll_ctl(worker->epoll, EPOLL_CTL_DEL, worker->redis, NULL);
    close(worker->redis);
    worker->redis = -1;
    worker->to_skip = worker->unsent = worker->received = 0;
    for (; worker->count; remove_oldest(worker))
        hand_over(worker, read_at(worker, 0)->bytes, read_at(worker, 0)->length);
}

static void give_up(struct worker *worker) {
    disconnect(worker);
    note_connection(worker, true);
}

/* Returns whether the shim allows this key to be served here now. */
static bool is_allowed(const struct worker *worker, const u8 *digest) {
    u32 bucket = server_bucket(digest);
    return worker->buckets[bucket / 8] >> bucket % 8 & 1 &&
           !__atomic_load_n(worker->path->excluded + filter_cell(digest), __ATOMIC_SEQ_CST);
}

/* Returns the key of a well-formed GET for an ordinary key with its own digest, or NULL. */
static const u8 *plain_key(const struct worker *worker, const u8 *bytes, u32 size) {
    if (!is_well_formed(bytes, size) || bytes[AT_OP] != OP_GET || !is_allowed(worker, bytes + AT_DIGEST))
        return NULL;
    u32 length = load(bytes + AT_KEY_LENGTH, 2);
    const u8 *key = bytes + size - length;
    if (length > MAX_PLAIN_KEY || is_reserved(key, length))
        return NULL;
    u8 digest[DIGEST_BYTES];
    digest_of(worker->path->settings.blake2b, worker->hash_tags, key, length, digest);
    return memcmp(digest, bytes + AT_DIGEST, sizeof digest) ? NULL : key;
}

static u64 fingerprint_of(const u8 *request) {
    return load(request + AT_CLIENT, 8) + load(request + AT_SEQUENCE, 4) * 0x9e3779b97f4a7c15;
}

/* A slow store must not get the repeats of a read that it has. */
static bool is_repeat(struct worker *worker, const u8 *request) {
    u64 fingerprint = fingerprint_of(request);
    for (u32 place = 0; place < worker->count; place++)
        if (worker->fingerprints[(worker->first + place) % MAX_READS] == fingerprint &&
            !memcmp(read_at(worker, place)->bytes + AT_CLIENT, request + AT_CLIENT, AT_DIGEST - AT_CLIENT))
            return true;
    return false;
}

static u8 *append(u8 *to, const void *bytes, size_t length) {
    return (u8 *)memcpy(to, bytes, length) + length;
}

static void add_command(struct worker *worker, const u8 *key, u32 length) {
    static const char start[] = "*2\r\n$3\r\nGET\r\n$";
    u8 *at = append(worker->commands + worker->unsent, start, sizeof start - 1);
    for (u32 unit = 100; unit; unit /= 10)
        if (length >= unit || unit == 1)
            *at++ = (u8)('0' + length / unit % 10);
    at = append(append(append(at, "\r\n", 2), key, length), "\r\n", 2);
    worker->unsent = (u32)(at - worker->commands);
}

/* Returns whether it has taken the datagram. */
static bool take_request(struct worker *worker, const struct datagram *datagram, double now) {
    const u8 *request = datagram->bytes, *key;
    if (worker->redis < 0 || !(key = plain_key(worker, request, datagram->length)))
        return false;
    if (is_repeat(worker, request)) {
        worker->counters.repeats++;
        return true;
    }
    if (worker->back_off) {
        worker->back_off--;
        return false;
    }
    if (worker->count == MAX_READS || worker->unsent + MAX_COMMAND > sizeof worker->commands)
        return false;
    if (!worker->count)
        worker->progress = now;
    u32 length = load(request + AT_KEY_LENGTH, 2);
    struct read *read = read_at(worker, worker->count++);
    worker->fingerprints[read - worker->reads] = fingerprint_of(request);
    read->length = HEADER_BYTES + length;
    append(append(read->bytes, request, HEADER_BYTES), key, length);
    store(read->bytes + AT_VALUE_LENGTH, 2, 0);
    add_command(worker, key, length);
    struct recent_key *recent = worker->recent + recent_place(request + AT_DIGEST);
    memcpy(recent->bytes, key, recent->length = (u8)length);
    return true;
}

/* What the socket does not take now is sent with the next call. One will come, since Redis owes replies. */
static void send_commands(struct worker *worker) {
    if (!worker->unsent)
        return;
    ssize_t sent = send(worker->redis, worker->commands, worker->unsent, MSG_DONTWAIT | MSG_NOSIGNAL);
    if (sent >= 0)
        memmove(worker->commands, worker->commands + sent, worker->unsent -= (u32)sent);
    else if (errno != EAGAIN || !worker->count)
        give_up(worker);
}

void take_requests(struct worker *worker, double now) {
    struct datagram datagrams[BATCH];
    u32 count = port_receive(worker, datagrams);
    for (u32 i = 0; i < count; i++)
        if (!take_request(worker, datagrams + i, now))
            hand_over(worker, datagrams[i].bytes, datagrams[i].length);
    send_commands(worker);
}

/* Answers the oldest read, unless its key has stopped being plain: the value may then be of a write that has
 * yet to take effect. The reply keeps the request's fabric area, by which the switches route it back. */
static void answer(struct worker *worker, u8 status, const u8 *value, u32 length) {
    const struct read *read = read_at(worker, 0);
    if (worker->outdated || !is_allowed(worker, read->bytes + AT_DIGEST)) {
        hand_over(worker, read->bytes, read->length);
    } else {
        u8 *reply = port_add_reply(worker, HEADER_BYTES + length);
        append(append(reply, read->bytes, HEADER_BYTES), value, length);
        reply[AT_OP] = OP_REPLY;
        reply[AT_STATUS] = status;
        reply[AT_COPY] = COPY_SERVER;
        store(reply + AT_KEY_LENGTH, 2, 0);
        store(reply + AT_VALUE_LENGTH, 2, length);
        worker->counters.reads++;
    }
    remove_oldest(worker);
}

static void leave_to_python(struct worker *worker) {
    hand_over(worker, read_at(worker, 0)->bytes, read_at(worker, 0)->length);
    remove_oldest(worker);
    worker->back_off = BACK_OFF;
}

/* Acts on the reply that starts here. Returns how many bytes it has used, or INCOMPLETE, or BROKEN. */
static int take_reply(struct worker *worker, const u8 *reply, u32 size) {
    if (!worker->count || (reply[0] != '$' && reply[0] != '-'))
        return BROKEN;
    const u8 *end = memchr(reply, '\n', size);
    if (!end)
        return size < REDIS_BUFFER ? INCOMPLETE : BROKEN;
    u32 line = (u32)(end + 1 - reply);
    if (reply[0] == '-') {
        leave_to_python(worker);
        return (int)line;
    }
    if (line == 5 && !memcmp(reply, "$-1\r\n", 5)) {
        answer(worker, STATUS_ABSENT, reply, 0);
        return (int)line;
    }
    if (line < 4 || line > MAX_LENGTH_DIGITS + 3 || end[-1] != '\r')
        return BROKEN;
    u64 length = 0;
    for (const u8 *digit = reply + 1; digit < end - 1; digit++) {
        if (*digit < '0' || *digit > '9')
            return BROKEN;
        length = length * 10 + (u64)(*digit - '0');
    }
    if (length > MAX_DATAGRAM - HEADER_BYTES) {
        worker->to_skip = length + 2;
        leave_to_python(worker);
        return (int)line;
    }
    if (line + length + 2 > size)
        return INCOMPLETE;
    if (memcmp(reply + line + length, "\r\n", 2))
        return BROKEN;
    answer(worker, STATUS_OK, reply + line, (u32)length);
    return (int)(line + length + 2);
}

void take_replies(struct worker *worker, double now) {
    if (worker->redis < 0)
        return;
    ssize_t size = recv(worker->redis, worker->input + worker->received, REDIS_BUFFER - worker->received, MSG_DONTWAIT);
    if (size <= 0) {
        if (!size || errno != EAGAIN)
            give_up(worker);
        return;
    }
    worker->progress = now;
    u32 at = 0, end = worker->received + (u32)size;
    int used = INCOMPLETE;
    for (; at < end; at += (u32)used)
        if (worker->to_skip) {
            used = (int)(worker->to_skip < end - at ? worker->to_skip : end - at);
            worker->to_skip -= (u64)used;
        } else if ((used = take_reply(worker, worker->input + at, end - at)) <= 0)
            break;
    port_flush(worker);
    if (used == BROKEN) {
        give_up(worker);
        return;
    }
    memmove(worker->input, worker->input + at, worker->received = end - at);
    send_commands(worker);
}
