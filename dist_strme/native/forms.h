/* Changes of a matrix's form, for linear/views.py. */
#pragma once
#include "rows.h"

/* values starts at zero. */
void expand(const Rows *rows, double *values) {
    for (int64_t i = 0; i < rows->count; i++) add_scaled(row_at(rows, i), 1, values + i * rows->width);
}

void count_values(const Rows *rows, int threads, int64_t *counts) {
#pragma omp parallel for num_threads(threads)
    for (int64_t i = 0; i < rows->count; i++) {
        Row row = row_at(rows, i);
        double count = 0;
#pragma omp simd reduction(+ : count)
        for (int64_t j = 0; j < row.length; j++) count += row.values[j] != 0 ? 1. : 0.;
        counts[i] = (int64_t)count;
    }
}

/* Dense rows as CSR, with the starts that count_values implies. */
void compress(const Rows *rows, int threads, const int32_t *starts, int32_t *columns, double *values) {
#pragma omp parallel for num_threads(threads)
    for (int64_t i = 0; i < rows->count; i++) {
        Row row = row_at(rows, i);
        for (int64_t j = 0, at = starts[i], end = starts[i + 1]; at < end && j < row.length; j++) {
            columns[at] = (int32_t)j;
            values[at] = row.values[j];
            at += row.values[j] != 0;
        }
    }
}

int64_t stored_values(const Rows *rows) {
    int64_t count = 0;
    for (int64_t i = 0; i < rows->count; i++) count += row_at(rows, i).length;
    return count;
}

/* Sparse rows as CSR, by keep_values. */
void keep_columns(const Rows *rows, const int32_t *places, int32_t *starts, int32_t *columns, double *values) {
    starts[0] = 0;
    for (int64_t i = 0; i < rows->count; i++)
        starts[i + 1] = starts[i] + keep_values(row_at(rows, i), places, INT32_MAX, columns + starts[i], values + starts[i]);
}

/* Some columns of dense rows. */
void pick_columns(const Rows *rows, int64_t count, const int32_t *columns, double *values) {
    for (int64_t i = 0; i < rows->count; i++) {
        Row row = row_at(rows, i);
        for (int64_t j = 0; j < count; j++) values[i * count + j] = row.values[columns[j]];
    }
}
