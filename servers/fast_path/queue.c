/* What the workers have for Python: the datagrams that are not plain, and the connections that they have lost. */
#include "fast_path.h"

#include <sys/eventfd.h>

/* The first worker runs on Python's thread, and looks at the queue before it waits. */
static void wake_python(struct worker *worker) {
    if (worker->index)
        eventfd_write(worker->path->wake, 1);
}

/* Queues a datagram, or sheds it, as the socket would if Python were reading that. */
void hand_over(struct worker *worker, const u8 *bytes, u32 length) {
    struct queue *queue = &worker->path->queue;
    u32 size = sizeof length + length;
    pthread_mutex_lock(&queue->lock);
    /* Half of the room stays free, so that the contents seldom have to move. */
    bool fits = queue->count < QUEUE_DATAGRAMS && queue->end - queue->start + size <= QUEUE_BYTES / 2;
    bool is_first = !queue->count;
    if (fits) {
        if (queue->end + size > QUEUE_BYTES) {
            memmove(queue->bytes, queue->bytes + queue->start, queue->end -= queue->start);
            queue->start = 0;
        }
        memcpy(queue->bytes + queue->end, &length, sizeof length);
        memcpy(queue->bytes + queue->end + sizeof length, bytes, length);
        queue->end += size;
        queue->count++;
    }
    pthread_mutex_unlock(&queue->lock);
    worker->counters.shed += !fits;
    if (is_first)
        wake_python(worker);
}

/* Reports the loss of the worker's connection, or withdraws a report that Python has yet to take. */
void note_connection(struct worker *worker, bool is_lost) {
    struct queue *queue = &worker->path->queue;
    pthread_mutex_lock(&queue->lock);
    queue->lost = (queue->lost & ~(1ull << worker->index)) | (u64)is_lost << worker->index;
    pthread_mutex_unlock(&queue->lock);
    if (is_lost)
        wake_python(worker);
}

/* Moves the losses, and the oldest datagrams that fit, to the report. Returns whether that has anything. */
bool queue_take(struct queue *queue, struct report *report) {
    pthread_mutex_lock(&queue->lock);
    report->datagrams = queue->taken;
    report->lost |= queue->lost;
    queue->lost = 0;
    for (u32 length; queue->count && report->count < BATCH; queue->count--) {
        u32 end = report->count ? report->ends[report->count - 1] : 0;
        memcpy(&length, queue->bytes + queue->start, sizeof length);
        memcpy(queue->taken + end, queue->bytes + queue->start + sizeof length, length);
        report->ends[report->count++] = end + length;
        queue->start += sizeof length + length;
    }
    if (!queue->count)
        queue->start = queue->end = 0;
    pthread_mutex_unlock(&queue->lock);
    return report->count || report->lost;
}
