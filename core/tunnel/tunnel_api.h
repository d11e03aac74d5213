/* What Python sees of a tunnel endpoint. cffi reads this file as it is, so it has no preprocessor lines. */

struct endpoint;
struct host;

typedef int (*encrypt_function)(unsigned char *out, unsigned long long *out_length, const unsigned char *in,
                                unsigned long long length, const unsigned char *header,
                                unsigned long long header_length, const unsigned char *unused,
                                const unsigned char *nonce, const unsigned char *key);
typedef int (*decrypt_function)(unsigned char *out, unsigned long long *out_length, unsigned char *unused,
                                const unsigned char *in, unsigned long long length,
                                const unsigned char *header, unsigned long long header_length,
                                const unsigned char *nonce, const unsigned char *key);

/* The functions of libsodium. Those of AES-256-GCM are NULL on a processor without its instructions. */
struct sodium {
    encrypt_function chacha_encrypt, aes_encrypt;
    decrypt_function chacha_decrypt, aes_decrypt;
    int (*blake2b)(unsigned char *out, size_t out_length, const unsigned char *in, unsigned long long length,
                   const unsigned char *key, size_t key_length, const unsigned char *salt,
                   const unsigned char *personal);
    int (*compare)(const void *one, const void *other, size_t length);
    void (*random)(unsigned char *out, unsigned long long length);
};

/* Addresses are in the host's byte order. */
struct peer_settings {
    uint64_t id;
    uint32_t port;
    uint32_t address; /* zero if the peer calls us */
    uint16_t udp_port;
    bool unprotected;
    uint32_t host_address, gateway; /* zero unless the peer is a host */
    uint16_t service_port;
};

/* `keys` holds 1 to MAX_KEYS keys, end to end. Calls are made with the first, and taken with any. */
void endpoint_set_keys(struct endpoint *endpoint, const char *keys, uint32_t count);
/* Fills in one count for each `enum drop_reason`. */
void endpoint_drops(struct endpoint *endpoint, uint64_t *out);
bool endpoint_hears(struct endpoint *endpoint, uint64_t id);

/* A host is an endpoint with one peer, the switch at an address. One thread at a time may use it. */
struct host *host_new(int fd, const struct sodium *sodium, uint64_t id, uint32_t address, uint16_t udp_port);
/* Returns a host for another thread, with the same endpoint. It is of use only while the first one lasts. */
struct host *host_share(struct host *host);
void host_free(struct host *host);
struct endpoint *host_endpoint(struct host *host);
void host_tick(struct host *host);
/* Returns how many payloads have come. They lie end to end in `out`, which has room for a whole batch. */
uint32_t host_receive(struct host *host, char *out, uint32_t *ends);
/* Returns how many payloads it could not take. */
uint32_t host_send(struct host *host, const char *payloads, const uint32_t *lengths, uint32_t count);
