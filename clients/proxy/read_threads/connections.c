/* A read thread's connections: it reads their GETs, sends the replies in order, and gives back what is left.
 *
 * An idle connection holds no memory. An active one is either in the queue, or has one step under way. */
#include "thread.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>

/* While Python has not taken this much of what came back, nothing more is read. */
enum { MAX_RETURNED_BYTES = 2 << 20 };

static void enqueue(struct read_thread *thread, struct loan *loan) {
    loan->is_active = true;
    loan->began = thread->now;
    loan->next = NULL;
    *thread->queue_end = loan;
    thread->queue_end = &loan->next;
    thread->parked += !!loan->slice;
}

static struct loan *dequeue(struct read_thread *thread) {
    struct loan *loan = thread->queue;
    if (!(thread->queue = loan->next))
        thread->queue_end = &thread->queue;
    thread->parked -= !!loan->slice;
    return loan;
}

static void free_slice(struct read_thread *thread, struct loan *loan) {
    loan->slice->next = thread->free_slices;
    thread->free_slices = loan->slice;
    loan->slice = NULL;
}

/* The loan is Python's from the moment that it is on the list. */
static void give_back(struct read_thread *thread, struct loan *loan, enum outcome outcome, const u8 *unsent,
                      u32 unsent_length) {
    struct slice *slice = loan->slice;
    u32 input_length = slice ? slice->end - slice->start : 0;
    epoll_ctl(thread->poller, EPOLL_CTL_DEL, loan->fd, NULL);
    loan->outcome = outcome;
    if ((unsent_length || input_length) && !(loan->rest = malloc(unsent_length + input_length))) {
        loan->outcome = BROKEN;
    } else {
        if (unsent_length)
            memcpy(loan->rest, unsent, unsent_length);
        if (input_length)
            memcpy(loan->rest + unsent_length, slice->input + slice->start, input_length);
        loan->unsent_length = unsent_length;
        loan->input_length = input_length;
        thread->returned_bytes += unsent_length + input_length;
    }
    if (slice)
        free_slice(thread, loan);
    struct loan *others = thread->returns;
    do
        loan->next = others;
    while (!atomic_compare_exchange_weak(&thread->returns, &others, loan));
    if (!others)
        eventfd_write(thread->settings.returns, 1);
}

struct loan *thread_take_returns(struct read_thread *thread) {
    return atomic_exchange(&thread->returns, NULL);
}

void thread_release(struct read_thread *thread, struct loan *loan) {
    thread->returned_bytes -= loan->unsent_length + loan->input_length;
    free(loan->rest);
    loan->rest = NULL;
}

void connection_wake(struct read_thread *thread, struct loan *loan) {
    loan->is_readable = true;
    if (!loan->is_active)
        enqueue(thread, loan);
}

static bool is_line_end(const u8 *at) {
    return at[0] == '\r' && at[1] == '\n';
}

/* Whether a complete GET in its one canonical form, with a key that is not too long, stands at `at`. */
static bool parse_get(const struct slice *slice, u32 at, struct get *get) {
    const u8 *input = slice->input, *start = input + at;
    if (slice->end - at < sizeof "*2\r\n$3\r\nGET\r\n$0\r\n\r\n" - 1 || memcmp(start, "*2\r\n$3\r\n", 8) ||
        (memcmp(start + 8, "GET\r\n$", 6) && memcmp(start + 8, "get\r\n$", 6)))
        return false;
    u32 length = 0, first = at += 14;
    for (; at < slice->end && input[at] >= '0' && input[at] <= '9' && length <= MAX_KEY; at++)
        length = 10 * length + (input[at] - '0');
    if (at == first || (input[first] == '0' && at > first + 1) || length > MAX_KEY)
        return false;
    if (slice->end - at < length + 4 || !is_line_end(input + at) || !is_line_end(input + at + 2 + length))
        return false;
    get->key_at = (u16)(at + 2);
    get->key_length = (u16)length;
    get->end = (u16)(at + length + 4);
    return true;
}

/* Returns false at the end of the stream, and on an error. */
static bool fill(struct loan *loan) {
    struct slice *slice = loan->slice;
    u32 held = slice->end - slice->start, room = INPUT_BYTES - held;
    /* Half the buffer holds any GET. */
    if (!loan->is_readable || held >= INPUT_BYTES / 2)
        return true;
    memmove(slice->input, slice->input + slice->start, held);
    ssize_t size = recv(loan->fd, slice->input + held, room, MSG_DONTWAIT);
    slice->start = 0;
    slice->end = held + (size > 0 ? (u32)size : 0);
    loan->is_readable = size == room;
    return size > 0 || (size < 0 && errno == EAGAIN);
}

static void start_step(struct read_thread *thread, struct loan *loan) {
    struct slice *slice = loan->slice;
    if (!slice) {
        slice = loan->slice = thread->free_slices;
        thread->free_slices = slice->next;
        slice->loan = loan;
        slice->start = slice->end = 0;
    }
    if (loan->has_hung_up || thread->returned_bytes > MAX_RETURNED_BYTES || !fill(loan))
        return give_back(thread, loan, NOT_PLAIN, NULL, 0);
    u8 stored[sizeof loan->prefix + MAX_KEY];
    memcpy(stored, loan->prefix, sizeof loan->prefix);
    slice->count = 0;
    for (u32 at = slice->start; slice->count < MAX_STEP; at = slice->gets[slice->count++].end) {
        struct get *get = &slice->gets[slice->count];
        if (!parse_get(slice, at, get) || is_reserved(slice->input + get->key_at, get->key_length))
            break;
        memcpy(stored + loan->prefix_length, slice->input + get->key_at, get->key_length);
        get->slice = slice;
        if (!reads_join(thread, get, stored, loan->prefix_length + get->key_length))
            break;
    }
    slice->missing = slice->count;
    if (!slice->count && slice->start < slice->end) {
        give_back(thread, loan, NOT_PLAIN, NULL, 0);
    } else if (!slice->count) {
        free_slice(thread, loan);
        loan->is_active = false;
    }
}

void connections_start(struct read_thread *thread) {
    while (thread->queue && thread->reads.free_count >= MAX_STEP &&
           (thread->queue->slice || thread->free_slices))
        start_step(thread, dequeue(thread));
}

void connections_give_up(struct read_thread *thread) {
    while (thread->queue)
        give_back(thread, dequeue(thread), UNANSWERED, NULL, 0);
}

static u32 write_reply(struct read_thread *thread, const struct loan *loan, struct read *read, u8 *out) {
    struct counters *counters = &thread->counters;
    counters->reads++;
    ++*(read->is_counted ? &counters->shared_reads : &counters->by_copy[read->copy]);
    counters->last_answer = thread->wall;
    read->is_counted = true;
    const void *reply = read->state == HAS_VALUE ? (char *)read->bytes : loan->is_resp3 ? "_\r\n" : "$-1\r\n";
    u32 length = read->state == HAS_VALUE ? read->length : (u32)strlen(reply);
    memcpy(out, reply, length);
    return length;
}

static bool is_settled(const struct get *get) {
    return get->read->state == HAS_VALUE || get->read->state == HAS_NONE;
}

/* Sends the replies up to the first GET that is not settled, or until the socket is full. */
static void answer(struct read_thread *thread, struct slice *slice) {
    struct loan *loan = slice->loan;
    struct get *get = slice->gets, *end = get + slice->count;
    u32 length = 0, sent = 0;
    while (get < end && is_settled(get) && sent == length) {
        for (length = 0; get < end && is_settled(get) && length < SEND_BYTES; get++) {
            length += write_reply(thread, loan, get->read, thread->output + length);
            slice->start = get->end;
        }
        ssize_t size = send(loan->fd, thread->output, length, MSG_DONTWAIT | MSG_NOSIGNAL);
        sent = size > 0 ? (u32)size : 0;
    }
    loan->served += (u64)(get - slice->gets);
    enum outcome outcome = NOT_PLAIN;
    for (struct get *each = end; each-- > slice->gets;) {
        if (each->read->state == OVERDUE) {
            outcome = UNANSWERED;
            loan->overdue_key_at = (int32_t)(each->key_at - slice->start);
            loan->overdue_key_length = each->key_length;
        }
        reads_leave(&thread->reads, each->read);
    }
    bool has_input = slice->start < slice->end;
    /* Half of the slices are kept for steps, or the first in the queue might wait for those behind it. */
    if (get < end || sent < length || (has_input && thread->parked >= SLICES / 2))
        return give_back(thread, loan, outcome, thread->output + sent, length - sent);
    if (!has_input)
        free_slice(thread, loan);
    loan->is_active = false;
    if (has_input || loan->is_readable)
        enqueue(thread, loan);
}

void connections_answer(struct read_thread *thread) {
    struct reads *reads = &thread->reads;
    for (struct slice *slice; (slice = reads->finished);) {
        reads->finished = slice->next;
        answer(thread, slice);
    }
    reads->finished_end = &reads->finished;
}
