/* Permutation.rows of dist_strme/permutation.py, for the first positions. */
#pragma once
#include <stdint.h>

/* Sets a bit of chosen for each of the rows from first to first + count that has a position below size. tables has
   rounds lines of side entries. */
static void mark_first_rows(int64_t total, int64_t side, int64_t rounds, const int32_t *tables, int64_t size,
                            int64_t first, int64_t count, uint64_t *chosen) {
    for (int64_t high = 0, low = 0, position = 0; position < size; position++) {
        int64_t left = high, right = low, row;
        do {
            for (int64_t round = rounds - 1; round >= 0; round--) {
                int64_t earlier = right - tables[round * side + left];
                right = left, left = earlier + (earlier < 0 ? side : 0);
            }
        } while ((row = left * side + right) >= total);
        if (row >= first && row < first + count) chosen[(row - first) / 64] |= (uint64_t)1 << (row - first) % 64;
        if (++low == side) low = 0, high++;
    }
}

/* Writes those rows, less first, in rising order, and returns how many there are. chosen starts at zero. */
int64_t first_rows(int64_t total, int64_t side, int64_t rounds, const int32_t *tables, int64_t size, int64_t first,
                   int64_t count, uint64_t *chosen, int64_t *rows) {
    mark_first_rows(total, side, rounds, tables, size, first, count, chosen);
    int64_t found = 0;
    for (int64_t word = 0; 64 * word < count; word++)
        for (uint64_t bits = chosen[word]; bits; bits &= bits - 1) rows[found++] = 64 * word + __builtin_ctzll(bits);
    return found;
}
