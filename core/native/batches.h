/* Sends and receives many datagrams in one call. Include it first: it selects the system's extensions. */
#pragma once

#define _GNU_SOURCE
#define _DARWIN_C_SOURCE
#include <netinet/in.h>
#include <sys/socket.h>

#include "bits.h"

/* -DPLAIN_POSIX selects, on Linux too, the portable code that other systems use. */
#if defined(__linux__) && !defined(PLAIN_POSIX)
#define LINUX_BATCHING 1

typedef struct mmsghdr message;

INLINE int receive_many(int fd, message *messages, unsigned count) {
    return recvmmsg(fd, messages, count, MSG_DONTWAIT, NULL);
}

INLINE int send_many(int fd, message *messages, unsigned count) {
    return sendmmsg(fd, messages, count, MSG_DONTWAIT);
}

enum { SEGMENT_OPTION = 103, COALESCE_OPTION = 104 }; /* UDP_SEGMENT and UDP_GRO, which older headers lack */

/* A kernel before 4.18 would send a message of segments as one datagram. */
INLINE bool can_segment(int fd) {
    int size;
    return !getsockopt(fd, IPPROTO_UDP, SEGMENT_OPTION, &size, &(socklen_t){sizeof size});
}

/* Lets the kernel deliver a sender's datagrams of one length as one message, if it can. */
INLINE void allow_coalescing(int fd) {
    setsockopt(fd, IPPROTO_UDP, COALESCE_OPTION, &(int){1}, sizeof(int));
}

#else

typedef struct {
    struct msghdr msg_hdr;
    unsigned msg_len;
} message;

INLINE int receive_many(int fd, message *messages, unsigned count) {
    unsigned done = 0;
    for (ssize_t size; done < count && (size = recvmsg(fd, &messages[done].msg_hdr, 0)) >= 0;)
        messages[done++].msg_len = (unsigned)size;
    return (int)done;
}

INLINE int send_many(int fd, message *messages, unsigned count) {
    unsigned done = 0;
    while (done < count && sendmsg(fd, &messages[done].msg_hdr, 0) >= 0)
        done++;
    return (int)done;
}

enum { SEGMENT_OPTION, COALESCE_OPTION };

INLINE bool can_segment(int fd) {
    (void)fd;
    return false;
}

INLINE void allow_coalescing(int fd) {
    (void)fd;
}

#endif

typedef struct {
    _Alignas(struct cmsghdr) char bytes[32];
} segment_control;

/* Has the kernel cut a message into datagrams of this length. Only for a socket that `can_segment`. */
INLINE void cut_into_segments(message *whole, segment_control *control, u16 length) {
    whole->msg_hdr.msg_control = control;
    whole->msg_hdr.msg_controllen = CMSG_SPACE(sizeof length);
    struct cmsghdr *header = CMSG_FIRSTHDR(&whole->msg_hdr);
    *header = (struct cmsghdr){
        .cmsg_len = CMSG_LEN(sizeof length), .cmsg_level = IPPROTO_UDP, .cmsg_type = SEGMENT_OPTION};
    memcpy(CMSG_DATA(header), &length, sizeof length);
}

/* Returns the length of each datagram in a received message. Only the last may be shorter. */
INLINE u32 segment_length(const message *whole) {
    const struct cmsghdr *header = CMSG_FIRSTHDR(&whole->msg_hdr);
    int length = 0;
    if (header && header->cmsg_level == IPPROTO_UDP && header->cmsg_type == COALESCE_OPTION)
        memcpy(&length, CMSG_DATA(header), sizeof length);
    return length > 0 ? (u32)length : whole->msg_len;
}

INLINE message message_of(struct sockaddr_in *address, struct iovec *payload) {
    return (message){.msg_hdr = {.msg_name = address,
                                 .msg_namelen = sizeof *address,
                                 .msg_iov = payload,
                                 .msg_iovlen = 1}};
}

/* Both are in the host's byte order. */
INLINE struct sockaddr_in socket_address(u32 address, u16 port) {
    return (struct sockaddr_in){.sin_family = AF_INET, .sin_port = htons(port), .sin_addr = {htonl(address)}};
}
