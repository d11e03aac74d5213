/* The control plane's access to match-action tables. Python chooses the rows, and refuses duplicates and overflow. */
#include "fabric.h"

enum { FIRST_SLOT_BITS = 4, FIRST_SLOTS = 1 << FIRST_SLOT_BITS };

static u64 *table_row(const struct table *table, u32 row) {
    return row_at(table, (struct shape){.row_words = table->row_words}, row);
}

static size_t rows_bytes(const struct table *table) {
    return ((size_t)table->size + 1) * table->row_words * sizeof(u64);
}

int table_init(struct device *device, uint32_t index, int lookup, uint32_t size, uint32_t key_words,
               uint32_t data_words, uint32_t prefix_word, uint32_t prefix_width) {
    struct table *table = &device->state.tables[index];
    u32 key_offset = ROW_DATA + data_words;
    *table = (struct table){
        .lookup = (enum lookup)lookup,
        .size = size,
        .key_words = key_words,
        .key_offset = key_offset,
        .row_words = key_offset + key_words * (lookup == LOOKUP_SCAN ? 3 : 1),
        .slot_mask = FIRST_SLOTS - 1,
        .slot_shift = 32 - FIRST_SLOT_BITS,
        .prefix_word = prefix_word,
        .prefix_width = prefix_width,
    };
    table->rows = map_zeros(rows_bytes(table));
    table->slots = calloc(FIRST_SLOTS, sizeof *table->slots);
    table->order = calloc(lookup == LOOKUP_SCAN ? size + 1 : 1, sizeof *table->order);
    return table->rows && table->slots && table->order ? 0 : ENOMEM;
}

void table_free(struct table *table) {
    unmap(table->rows, rows_bytes(table));
    free(table->slots);
    free(table->order);
}

static void place(struct table *table, struct slot slot) {
    u32 at = slot.hash >> table->slot_shift;
    while (table->slots[at].row)
        at = (at + 1) & table->slot_mask;
    table->slots[at] = slot;
}

static bool make_room(struct table *table) {
    if (table->count < table->slot_mask / 4)
        return true;
    size_t old_size = (size_t)table->slot_mask + 1;
    struct slot *old = table->slots, *slots = calloc(2 * old_size, sizeof *slots);
    if (!slots)
        return false;
    table->slots = slots;
    table->slot_mask = table->slot_mask * 2 + 1;
    table->slot_shift--;
    for (size_t at = 0; at < old_size; at++)
        if (old[at].row)
            place(table, old[at]);
    free(old);
    return true;
}

static u32 hash_row(const struct table *table, u32 row) {
    const u64 *words = table_row(table, row);
    return hash_key(words + table->key_offset, table->key_words, words[ROW_RANK]);
}

/* Removes a row from the hash index. Later slots shift back, so that no probe sequence has a gap. */
static void unplace(struct table *table, u32 row) {
    u32 mask = table->slot_mask, shift = table->slot_shift, gap = hash_row(table, row) >> shift;
    while (table->slots[gap].row != row)
        gap = (gap + 1) & mask;
    for (u32 at = (gap + 1) & mask; table->slots[at].row; at = (at + 1) & mask)
        if (((at - (table->slots[at].hash >> shift)) & mask) >= ((at - gap) & mask)) {
            table->slots[gap] = table->slots[at];
            gap = at;
        }
    table->slots[gap].row = 0;
}

static void count_rank(struct table *table, u64 rank, int change) {
    if (table->lookup != LOOKUP_PREFIX)
        return;
    table->rank_users[rank] += (u32)change;
    table->rank_count = 0;
    for (u32 each = 0; each <= table->prefix_width; each++)
        if (table->rank_users[each])
            table->ranks[table->rank_count++] = (u8)each;
}

int table_insert(struct device *device, uint32_t index, uint32_t row, const uint64_t *key, uint64_t rank) {
    struct table *table = &device->state.tables[index];
    int error = 0;
    lock(device->fabric);
    u64 *words = table_row(table, row);
    words[ROW_RANK] = rank;
    memcpy(words + table->key_offset, key, (table->row_words - table->key_offset) * sizeof *key);
    if (table->lookup == LOOKUP_SCAN) {
        u32 at = table->count++;
        for (; at && table_row(table, table->order[at - 1])[ROW_RANK] > rank; at--)
            table->order[at] = table->order[at - 1];
        table->order[at] = row;
    } else if (make_room(table)) {
        place(table, (struct slot){hash_row(table, row), row});
        count_rank(table, rank, +1);
        table->count++;
    } else {
        error = ENOMEM;
    }
    unlock(device->fabric);
    return error;
}

void table_remove(struct device *device, uint32_t index, uint32_t row) {
    struct table *table = &device->state.tables[index];
    lock(device->fabric);
    table->count--;
    if (table->lookup == LOOKUP_SCAN) {
        u32 at = 0;
        while (table->order[at] != row)
            at++;
        memmove(table->order + at, table->order + at + 1, (table->count - at) * sizeof *table->order);
    } else {
        unplace(table, row);
        count_rank(table, table_row(table, row)[ROW_RANK], -1);
    }
    unlock(device->fabric);
}

void table_clear(struct device *device, uint32_t index) {
    struct table *table = &device->state.tables[index];
    lock(device->fabric);
    table->count = table->rank_count = 0;
    memset(table->rank_users, 0, sizeof table->rank_users);
    memset(table->slots, 0, ((size_t)table->slot_mask + 1) * sizeof *table->slots);
    unlock(device->fabric);
}

void table_set_action(struct device *device, uint32_t index, uint32_t row, uint64_t action,
                      const uint64_t *data, uint32_t words) {
    u64 *target = table_row(&device->state.tables[index], row);
    lock(device->fabric);
    target[ROW_ACTION] = action;
    for (u32 i = 0; i < words; i++)
        target[ROW_DATA + i] = data[i];
    unlock(device->fabric);
}

void table_set_count(struct device *device, uint32_t index, uint32_t row, bool bytes, uint64_t value) {
    lock(device->fabric);
    table_row(&device->state.tables[index], row)[bytes ? ROW_BYTES : ROW_PACKETS] = value;
    unlock(device->fabric);
}

/* Gives the action, the two counts and the action's data. */
void table_read(struct device *device, uint32_t index, uint32_t row, uint64_t *out) {
    const struct table *table = &device->state.tables[index];
    const u64 *words = table_row(table, row);
    lock(device->fabric);
    memcpy(out, words, ROW_RANK * sizeof *out);
    memcpy(out + ROW_RANK, words + ROW_DATA, (table->key_offset - ROW_DATA) * sizeof *out);
    unlock(device->fabric);
}
