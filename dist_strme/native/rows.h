/* Dense or CSR rows, and their products with a table of parameters. */
#pragma once
#include "elementary.h"

#if defined(__x86_64__) && defined(__GLIBC__) && __GNUC__ >= 12
#define FOR_EACH_PROCESSOR __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#elif defined(__x86_64__) && defined(__GLIBC__)
#define FOR_EACH_PROCESSOR __attribute__((target_clones("avx512f", "avx2", "default")))
#else
#define FOR_EACH_PROCESSOR
#endif

typedef double Quad __attribute__((vector_size(32), aligned(8), may_alias));
typedef int64_t Places __attribute__((vector_size(32)));

/* The rows picks[0..count), or first..first + count without picks. Dense if starts is NULL. The arrays of a
   sparse matrix have at least stored entries. */
typedef struct {
    const double *values;
    const int32_t *columns, *starts;
    const int64_t *picks;
    int64_t first, count, width, stored;
} Rows;

typedef struct {
    const double *values;
    const int32_t *columns;
    int64_t length;
} Row;

INLINE Row row_at(const Rows *rows, int64_t i) {
    int64_t at = rows->picks ? rows->picks[i] : rows->first + i;
    if (!rows->starts) return (Row){rows->values + at * rows->width, NULL, rows->width};
    int64_t start = rows->starts[at];
    return (Row){rows->values + start, rows->columns + start, rows->starts[at + 1] - start};
}

INLINE double dot(Row row, const double *x) {
    double a = 0, b = 0, c = 0, d = 0;
    int64_t j = 0;
    if (!row.columns) {
#pragma omp simd reduction(+ : a)
        for (j = 0; j < row.length; j++) a += row.values[j] * x[j];
        return a;
    }
    for (; j + 4 <= row.length; j += 4) {
        a += row.values[j] * x[row.columns[j]];
        b += row.values[j + 1] * x[row.columns[j + 1]];
        c += row.values[j + 2] * x[row.columns[j + 2]];
        d += row.values[j + 3] * x[row.columns[j + 3]];
    }
    for (; j < row.length; j++) a += row.values[j] * x[row.columns[j]];
    return (a + b) + (c + d);
}

INLINE void add_scaled(Row row, double scale, double *restrict total) {
    if (!row.columns) {
#pragma omp simd
        for (int64_t j = 0; j < row.length; j++) total[j] += scale * row.values[j];
        return;
    }
#pragma GCC unroll 4
    for (int64_t j = 0; j < row.length; j++) total[row.columns[j]] += scale * row.values[j];
}

/* The length of a sparse row cannot be foreseen, and every loop over it ends in a mispredicted branch. These take
   whole octets, with what lies past the row masked out, which leaves one such branch or for short rows none. */
INLINE int can_overrun(const Rows *rows, Row row) {
    return row.columns && row.columns + row.length + 8 <= rows->columns + rows->stored;
}

#define MASKED(quad, left) ((Quad)((Places)(quad) & ((Places){0, 1, 2, 3} < (left))))

INLINE double dot_overrunning(Row row, const double *x) {
    Quad sums[2] = {0};
    for (int64_t j = 0; j < row.length; j += 8)
        for (int h = 0; h < 2; h++) {
            const int32_t *c = row.columns + j + 4 * h;
            Quad picked = {x[c[0]], x[c[1]], x[c[2]], x[c[3]]};
            sums[h] += MASKED(picked * *(const Quad *)(row.values + j + 4 * h), row.length - j - 4 * h);
        }
    sums[0] += sums[1];
    return (sums[0][0] + sums[0][2]) + (sums[0][1] + sums[0][3]);
}

INLINE void add_overrunning(Row row, double scale, double *total) {
    for (int64_t j = 0; j < row.length; j += 8)
        for (int h = 0; h < 2; h++) {
            Quad terms = MASKED(scale * *(const Quad *)(row.values + j + 4 * h), row.length - j - 4 * h);
            for (int k = 0; k < 4; k++) total[row.columns[j + 4 * h + k]] += terms[k];
        }
}

/* Copies a sparse row with column j renamed places[j], or left out if that is negative. Returns how many values are
   kept, and may write one more, but no more than most. */
INLINE int32_t keep_values(Row row, const int32_t *places, int32_t most, int32_t *columns, double *values) {
    int32_t at = 0;
    for (int64_t j = 0; j < row.length && at < most; j++) {
        int32_t place = places[row.columns[j]];
        columns[at] = place;
        values[at] = row.values[j];
        at += place >= 0;
    }
    return at;
}

INLINE int outgrows_cache(const Rows *rows) { return rows->starts && rows->width >= 1 << 17; }

/* The processor cannot foresee which entries of a table a sparse row needs. It matters once the table has
   outgrown the core's own cache. */
INLINE void prefetch_entries(const Rows *rows, int64_t i, const double *table, int64_t stride) {
    if (!table || !outgrows_cache(rows) || i >= rows->count) return;
    Row row = row_at(rows, i);
    for (int64_t j = 0; j < row.length; j++) __builtin_prefetch(table + stride * row.columns[j], 0, 2);
}

/* Nor can it foresee the rows that were picked. */
INLINE void prefetch_picks(const Rows *rows, int64_t i) {
    if (!rows->picks || i + 24 >= rows->count) return;
    if (rows->starts) __builtin_prefetch(rows->starts + rows->picks[i + 24]);
    Row row = row_at(rows, i + (rows->starts || rows->width < 32 ? 12 : 4));
    for (int64_t j = 0; j < row.length && j < (rows->starts ? 16 : 128); j += 8) __builtin_prefetch(row.values + j);
    __builtin_prefetch(row.values + row.length);
    if (row.columns) __builtin_prefetch(row.columns), __builtin_prefetch(row.columns + row.length);
}

/* All of a row, if it was picked. */
INLINE void prefetch_row(const Rows *rows, int64_t i) {
    if (!rows->picks || i >= rows->count) return;
    Row row = row_at(rows, i);
    for (int64_t j = 0; j < row.length; j += 8) __builtin_prefetch(row.values + j, 0, 2);
    for (int64_t j = 0; row.columns && j < row.length; j += 16) __builtin_prefetch(row.columns + j, 0, 2);
}

/* Four dense rows go through x together, while four later ones are fetched from memory. */
INLINE void four_rows(const Rows *rows, int64_t first, int64_t ahead, const double **now, const double **later) {
    for (int r = 0; r < 4; r++) {
        now[r] = row_at(rows, first + r).values;
        later[r] = row_at(rows, first + ahead + r < rows->count ? first + ahead + r : first).values;
    }
}

/* margins = X·x for count rows from start. total is what add_block will be given next, or NULL. */
INLINE void dot_block(const Rows *rows, int64_t start, int64_t count, const double *x, const double *total,
                      double *margins) {
    int64_t i = 0, j;
    for (; !rows->starts && i + 4 <= count; i += 4) {
        const double *now[4], *later[4];
        Quad sums[4] = {0};
        four_rows(rows, start + i, 8, now, later);
        for (j = 0; j + 4 <= rows->width; j += 4)
            for (int r = 0; r < 4; r++) {
                if (!total) __builtin_prefetch(later[r] + j);
                sums[r] += *(const Quad *)(now[r] + j) * *(const Quad *)(x + j);
            }
        for (int r = 0; r < 4; r++) margins[i + r] = (sums[r][0] + sums[r][1]) + (sums[r][2] + sums[r][3]);
        for (; j < rows->width; j++)
            for (int r = 0; r < 4; r++) margins[i + r] += now[r][j] * x[j];
    }
    for (; i < count; i++) {
        prefetch_picks(rows, start + i);
        prefetch_entries(rows, start + i + 1, x, 1);
        prefetch_entries(rows, start + i, total, 1);
        Row row = row_at(rows, start + i);
        margins[i] = can_overrun(rows, row) ? dot_overrunning(row, x) : dot(row, x);
    }
}

/* total += Xᵀ·scales for count rows from start. fetched is whether dot_block has just seen them. */
INLINE void add_block(const Rows *rows, int64_t start, int64_t count, const double *scales, double *restrict total,
                      int fetched) {
    int64_t i = 0, j;
    for (; !rows->starts && i + 4 <= count; i += 4) {
        const double *now[4], *later[4], s[4] = {scales[i], scales[i + 1], scales[i + 2], scales[i + 3]};
        four_rows(rows, start + i, count, now, later);
        for (j = 0; j + 4 <= rows->width; j += 4) {
            Quad sum = *(Quad *)(total + j);
            for (int r = 0; r < 4; r++) {
                __builtin_prefetch(later[r] + j, 0, 2);
                sum += s[r] * *(const Quad *)(now[r] + j);
            }
            *(Quad *)(total + j) = sum;
        }
        for (; j < rows->width; j++)
            total[j] += (s[0] * now[0][j] + s[1] * now[1][j]) + (s[2] * now[2][j] + s[3] * now[3][j]);
    }
    for (; i < count; i++) {
        Row row = row_at(rows, start + i);
        prefetch_entries(rows, start + i + 1, fetched ? NULL : total, 1);
        if (can_overrun(rows, row)) add_overrunning(row, scales[i], total);
        else add_scaled(row, scales[i], total);
    }
}

/* With several outputs, a table has a line for each feature, padded to whole quads. */
enum { REGISTERS = 8 };

INLINE void dot_quads(Row row, const Quad *table, int64_t stride, Quad *margins, const int quads) {
    /* Few quads would wait for their own last sums, so they take two values at a time. */
    Quad sums[REGISTERS], others[REGISTERS] = {0};
    int64_t j = 0;
    for (int q = 0; q < quads; q++) sums[q] = margins[q];
    for (; quads <= REGISTERS / 2 && j + 1 < row.length; j += 2) {
        const Quad *line = table + (row.columns ? row.columns[j] : j) * stride;
        const Quad *next = table + (row.columns ? row.columns[j + 1] : j + 1) * stride;
        for (int q = 0; q < quads; q++) sums[q] += row.values[j] * line[q], others[q] += row.values[j + 1] * next[q];
    }
    for (; j < row.length; j++) {
        const Quad *line = table + (row.columns ? row.columns[j] : j) * stride;
        for (int q = 0; q < quads; q++) sums[q] += row.values[j] * line[q];
    }
    for (int q = 0; q < quads; q++) margins[q] = sums[q] + others[q];
}

INLINE void add_quads(Row row, Quad *table, int64_t stride, const Quad *scales, const int quads) {
    Quad held[REGISTERS];
    for (int q = 0; q < quads; q++) held[q] = scales[q];
    for (int64_t j = 0; j < row.length; j++) {
        Quad *line = table + (row.columns ? row.columns[j] : j) * stride;
        double value = row.values[j];
        for (int q = 0; q < quads; q++) line[q] += value * held[q];
    }
}

/* A constant number of quads lets the compiler keep them in registers. */
#define IN_REGISTERS(function, row, table, stride, vector)                          \
    for (int64_t at = 0; at < (stride); at += REGISTERS) switch ((stride) - at) {   \
        case 1: function(row, (table) + at, stride, (vector) + at, 1); break;       \
        case 2: function(row, (table) + at, stride, (vector) + at, 2); break;       \
        case 3: function(row, (table) + at, stride, (vector) + at, 3); break;       \
        case 4: function(row, (table) + at, stride, (vector) + at, 4); break;       \
        case 5: function(row, (table) + at, stride, (vector) + at, 5); break;       \
        case 6: function(row, (table) + at, stride, (vector) + at, 6); break;       \
        case 7: function(row, (table) + at, stride, (vector) + at, 7); break;       \
        default: function(row, (table) + at, stride, (vector) + at, REGISTERS);     \
    }
