/* A load generator for DistCache's datagrams and Redis's protocol, and a bare UDP forwarder as a baseline. */
#define _GNU_SOURCE
#include <netinet/in.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

#define EXPORT __attribute__((visibility("default")))

enum { BATCH = 64, BUFFER_BYTES = 2048, IDENTITY_BYTES = 12 };
/* Offsets in a datagram, and the operation that reads. */
enum { OP = 1, STATUS = 2, VALUE_LENGTH = 6, CLIENT = 8, SEQUENCE = 16, VALUE = 56, GET = 1 };
enum { FAILED = -1, WRONG = -2 };
static const double TIMEOUT_SECONDS = 5.0, STALL_SECONDS = 60.0;

struct client {
    int fd, reads;
    char identity[IDENTITY_BYTES];
    uint32_t sequence;
    double sent;
    size_t size;
    const char *expected;
    char reply[BUFFER_BYTES + 1];
};

/* The requests to send. Request n runs from starts[n] to starts[n + 1]. */
struct script {
    const char *requests;
    const uint32_t *starts;
    uint32_t count;
    /* The numbers of `count` requests to send once each. Without them, all are sent in a cycle. */
    const uint32_t *order;
    /* A read must return the value at values + n * value_stride. */
    const char *values;
    long value_length, value_stride;
};

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

static void send_request(struct client *client, int datagrams, const struct script *script, uint64_t turn) {
    uint32_t n = script->order ? script->order[turn] : (uint32_t)(turn % script->count);
    const char *request = script->requests + script->starts[n];
    size_t length = script->starts[n + 1] - script->starts[n];
    char copy[BUFFER_BYTES];
    client->expected = script->values + n * script->value_stride;
    if (datagrams) {
        uint32_t sequence = htonl(++client->sequence);
        memcpy(client->identity + SEQUENCE - CLIENT, &sequence, sizeof sequence);
        request = memcpy(copy, request, length);
        memcpy(copy + CLIENT, client->identity, IDENTITY_BYTES);
    }
    client->reads = datagrams ? request[OP] == GET : request[1] == '2';
    client->size = 0;
    client->sent = now();
    send(client->fd, request, length, MSG_NOSIGNAL);
}

static int equals(const char *found, long length, const char *value, long value_length) {
    return length == value_length && !memcmp(found, value, (size_t)length);
}

/* Reads from the client's socket. Returns 1 for a complete reply, 0 for none yet, FAILED for an error, and
 * WRONG for a read that lacks the value. */
static int receive_reply(struct client *client, int datagrams, long value_length) {
    const char *value = client->expected;
    char *reply = client->reply;
    ssize_t size = recv(client->fd, reply + client->size, BUFFER_BYTES - client->size, MSG_DONTWAIT);
    if (size <= 0)
        return FAILED;
    if (datagrams) {
        if (memcmp(reply + CLIENT, client->identity, IDENTITY_BYTES))
            return 0;
        if (reply[STATUS] > 1)
            return FAILED;
        long length = (uint8_t)reply[VALUE_LENGTH] << 8 | (uint8_t)reply[VALUE_LENGTH + 1];
        int complete = !reply[STATUS] && size >= VALUE + length;
        return !client->reads || (complete && equals(reply + VALUE, length, value, value_length)) ? 1 : WRONG;
    }
    reply[client->size += (size_t)size] = 0;
    const char *end = memchr(reply, '\n', client->size);
    long body = reply[0] == '$' ? atol(reply + 1) : -1;
    if (!end || (body >= 0 && reply + client->size < end + 1 + body + 2))
        return 0;
    if (reply[0] == '-')
        return FAILED;
    return (client->reads ? equals(end + 1, body, value, value_length) : reply[0] == '+') ? 1 : WRONG;
}

/* Keeps one request of the script under way on each connected socket, until the seconds or the script's order
 * are used up. Returns how many were answered, or FAILED if one failed or was lost, or WRONG. */
EXPORT long drive(const int *fds, int count, int datagrams, uint64_t first_client, const struct script *script,
                  double seconds, float *latencies, long max_latencies) {
    struct client *clients = calloc((size_t)count, sizeof *clients);
    int epoll = epoll_create1(EPOLL_CLOEXEC), waiting = 0;
    long done = clients && epoll >= 0 ? 0 : FAILED;
    uint64_t turn = script->order ? 0 : first_client, turns = script->order ? script->count : UINT64_MAX;
    for (int i = 0; i < count && !done && turn < turns; i++, waiting++) {
        uint64_t number = first_client + (uint64_t)i;
        clients[i].fd = fds[i];
        memcpy(clients[i].identity, &number, sizeof number);
        epoll_ctl(epoll, EPOLL_CTL_ADD, fds[i], &(struct epoll_event){EPOLLIN, {.ptr = clients + i}});
        send_request(clients + i, datagrams, script, turn++);
    }
    for (double answered = now(), end = answered + seconds; waiting && done >= 0;) {
        struct epoll_event events[BATCH];
        int ready = epoll_wait(epoll, events, BATCH, 100);
        if (now() > (script->order ? answered + STALL_SECONDS : end + TIMEOUT_SECONDS))
            done = FAILED;
        for (int i = 0; i < ready && done >= 0; i++) {
            struct client *client = events[i].data.ptr;
            int result = receive_reply(client, datagrams, script->value_length);
            if (result <= 0) {
                done = result ? result : done;
                continue;
            }
            answered = now();
            latencies[done++ % max_latencies] = (float)(answered - client->sent);
            if (answered < end && turn < turns)
                send_request(client, datagrams, script, turn++);
            else
                waiting--;
        }
    }
    close(epoll);
    free(clients);
    return done;
}

/* Returns each datagram to its sender, until an empty one comes. It makes the same system calls as the
 * software switch. */
EXPORT void forward(int fd) {
    static char bytes[BATCH][BUFFER_BYTES];
    struct sockaddr_in senders[BATCH];
    struct iovec parts[BATCH];
    struct mmsghdr messages[BATCH];
    struct epoll_event event = {.events = EPOLLIN};
    int epoll = epoll_create1(EPOLL_CLOEXEC);
    epoll_ctl(epoll, EPOLL_CTL_ADD, fd, &event);
    for (int i = 0; i < BATCH; i++) {
        parts[i] = (struct iovec){bytes[i], BUFFER_BYTES};
        messages[i] = (struct mmsghdr){
            .msg_hdr = {.msg_name = senders + i, .msg_namelen = sizeof *senders, .msg_iov = parts + i, .msg_iovlen = 1}};
    }
    for (;;) {
        epoll_wait(epoll, &event, 1, -1);
        int count = recvmmsg(fd, messages, BATCH, MSG_DONTWAIT, NULL);
        for (int i = 0; i < count; i++)
            if (!(parts[i].iov_len = messages[i].msg_len)) {
                close(epoll);
                return;
            }
        if (count > 0)
            sendmmsg(fd, messages, (unsigned)count, MSG_DONTWAIT);
        for (int i = 0; i < count; i++)
            parts[i].iov_len = BUFFER_BYTES;
    }
}
