/* Dense or CSR rows, their products with a table of parameters, and their division among threads. */
#include <omp.h>
#include <stdlib.h>

#include "elementary.h"

#if defined(__x86_64__) && defined(__GLIBC__) && __GNUC__ >= 12
#define FOR_EACH_PROCESSOR __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#elif defined(__x86_64__) && defined(__GLIBC__)
#define FOR_EACH_PROCESSOR __attribute__((target_clones("avx512f", "avx2", "default")))
#else
#define FOR_EACH_PROCESSOR
#endif

/* The rows picks[0..count), or first..first + count without picks. Dense if starts is NULL. */
typedef struct {
    const double *values;
    const int32_t *columns, *starts;
    const int64_t *picks;
    int64_t first, count, width;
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

/* The processor cannot foresee picked rows. */
INLINE void prefetch_ahead(const Rows *rows, int64_t i) {
    if (!rows->picks || rows->starts || i + 4 >= rows->count) return;
    Row row = row_at(rows, i + 4);
    for (int64_t j = 0; j < row.length && j < 128; j += 8) __builtin_prefetch(row.values + j);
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

/* With several outputs, a table has a line for each feature, padded to whole quads. */
typedef double Quad __attribute__((vector_size(32), aligned(8), may_alias));
typedef int64_t Places __attribute__((vector_size(32)));
enum { REGISTERS = 8 };

INLINE void dot_quads(Row row, const Quad *table, int64_t stride, Quad *margins, const int quads) {
    Quad sums[REGISTERS];
    for (int q = 0; q < quads; q++) sums[q] = margins[q];
    for (int64_t j = 0; j < row.length; j++) {
        const Quad *line = table + (row.columns ? row.columns[j] : j) * stride;
        for (int q = 0; q < quads; q++) sums[q] += row.values[j] * line[q];
    }
    for (int q = 0; q < quads; q++) margins[q] = sums[q];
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

typedef void Part(const Rows *rows, const void *task, int64_t low, int64_t high, double *total);

/* Each thread adds its rows to sums of its own, which are then added to total[0..size) in a fixed order.
   Returns 0 if there is no memory for them. */
static int in_parallel(Part *part, const Rows *rows, const void *task, int threads, double *total, int64_t size) {
    if (threads <= 1) {
        part(rows, task, 0, rows->count, total);
        return 1;
    }
    int64_t stride = (size + 15) / 8 * 8;
    double *others = aligned_alloc(64, (threads - 1) * stride * sizeof(double));
    if (!others) return 0;
#pragma omp parallel num_threads(threads)
    {
        int64_t me = omp_get_thread_num(), team = omp_get_num_threads();
        double *own = me == 0 || !total ? total : memset(others + (me - 1) * stride, 0, size * sizeof(double));
        part(rows, task, rows->count * me / team, rows->count * (me + 1) / team, own);
#pragma omp barrier
        for (int64_t other = 0; other < team - 1; other++)
            for (int64_t j = size * me / team; j < size * (me + 1) / team; j++)
                total[j] += others[other * stride + j];
    }
    free(others);
    return 1;
}
