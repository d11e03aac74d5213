/* The control plane's access to registers, counters, meters and filters. */
#include "fabric.h"

#include <sys/mman.h>

#define PAGE ((size_t)1 << DIRTY_SHIFT)
#define CACHE_LINE 64

/* Maps zeroed memory. Unlike calloc's, it never becomes resident until it is used. */
void *map_zeros(size_t size) {
    void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANON, -1, 0);
    if (memory == MAP_FAILED)
        return NULL;
#ifdef MADV_NOHUGEPAGE
    madvise(memory, size, MADV_NOHUGEPAGE);
#endif
    return memory;
}

void unmap(void *memory, size_t size) {
    if (memory)
        munmap(memory, size);
}

static size_t cell_bytes(const struct array *array) {
    return (size_t)array->word_bytes * array->words;
}

static size_t offset_of(const struct array *array, u32 pipe, u32 cell) {
    return (size_t)(array->start[pipe] - array->cells) + cell * cell_bytes(array);
}

int array_init(struct device *device, uint32_t index, uint32_t size, uint32_t word_bytes, uint32_t words,
               bool configured) {
    struct array *array = &device->state.arrays[index];
    *array = (struct array){.size = size, .word_bytes = word_bytes, .words = words};
    /* Programs reach the same cell of many arrays. Each starts at another cache line of its page, or they
     * would all compete for one set of the processor's cache. */
    size_t skew = index * 3 * CACHE_LINE % PAGE;
    array->pipe_bytes = (skew + ((size_t)size + 1) * cell_bytes(array) + PAGE - 1) / PAGE * PAGE;
    array->cells = map_zeros(MAX_PIPES * array->pipe_bytes);
    for (u32 pipe = 0; array->cells && pipe < MAX_PIPES; pipe++)
        array->start[pipe] = array->cells + pipe * array->pipe_bytes + skew;
    array->dirty = calloc(MAX_PIPES * array->pipe_bytes / PAGE, 1);
    array->settings = configured ? calloc(size, SETTING_WORDS * sizeof(double)) : NULL;
    return array->cells && array->dirty && (array->settings || !configured) ? 0 : ENOMEM;
}

void array_free(struct array *array) {
    unmap(array->cells, MAX_PIPES * array->pipe_bytes);
    free(array->dirty);
    free(array->settings);
}

void array_read(struct device *device, uint32_t index, int pipe, const uint32_t *cells, uint32_t count,
                uint64_t *out) {
    const struct array *array = &device->state.arrays[index];
    lock(device->fabric);
    for (u32 n = 0; n < count; n++) {
        size_t offset = offset_of(array, (u32)pipe, cells[n]);
        for (u32 i = 0; i < array->words; i++, out++, offset += array->word_bytes) {
            *out = 0;
            if (array->dirty[offset / PAGE])
                memcpy(out, array->cells + offset, array->word_bytes);
        }
    }
    unlock(device->fabric);
}

/* Writes one cell. Zeros are not written to a clean page, so that it does not become resident. */
static void write_cell(const struct device *device, const struct array *array, int pipe, u32 cell,
                       const u64 *words) {
    for (u32 each = 0; each < device->pipes; each++)
        for (u32 i = 0; i < array->words && (pipe < 0 || (u32)pipe == each); i++) {
            size_t offset = offset_of(array, each, cell) + i * array->word_bytes;
            if (words[i] || array->dirty[offset / PAGE]) {
                array->dirty[offset / PAGE] = 1;
                memcpy(array->cells + offset, &words[i], array->word_bytes);
            }
        }
}

void array_write(struct device *device, uint32_t index, int pipe, uint32_t cell, const uint64_t *words) {
    lock(device->fabric);
    write_cell(device, &device->state.arrays[index], pipe, cell, words);
    unlock(device->fabric);
}

void array_configure(struct device *device, uint32_t index, uint32_t cell, const double *settings) {
    static const u64 no_state[3];
    const struct array *array = &device->state.arrays[index];
    lock(device->fabric);
    memcpy(array->settings + (size_t)cell * SETTING_WORDS, settings, SETTING_WORDS * sizeof *settings);
    write_cell(device, array, -1, cell, no_state);
    unlock(device->fabric);
}

void array_clear(struct device *device, uint32_t index, int pipe) {
    const struct array *array = &device->state.arrays[index];
    size_t pages = array->pipe_bytes / PAGE;
    size_t first = pipe < 0 ? 0 : (size_t)pipe * pages, end = pipe < 0 ? MAX_PIPES * pages : first + pages;
    lock(device->fabric);
    for (size_t page = first; page < end; page++)
        if (array->dirty[page]) {
            array->dirty[page] = 0;
            memset(array->cells + page * PAGE, 0, PAGE);
        }
    for (size_t cell = 0; array->settings && cell < array->size; cell++)
        if (array->settings[cell * SETTING_WORDS])
            array->settings[cell * SETTING_WORDS] = 0;
    unlock(device->fabric);
}

void param_write(struct device *device, uint32_t param, uint64_t value) {
    lock(device->fabric);
    device->state.params[param] = value;
    unlock(device->fabric);
}
