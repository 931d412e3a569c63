/* Losses and gradients of one output at several points, as in linear/points.py. */
#pragma once
#include "losses.h"
#include "threads.h"
#include "tiles.h"

/* linear/compiled.py sends no more points at once. */
enum { MOST_POINTS = 48, POINT_ROWS = 32, PACKED_FEATURES = 128 };

/* table has a column for each point, in whole octets, and a line for each feature and the intercept. For dense rows
   it has lines only for features[0..kept), unless that is NULL. */
typedef struct {
    const Model *model;
    const double *table, *weights, *offsets;
    const Bits *targets;
    const int32_t *features;
    int64_t points, kept, with_gradients;
} Points;

INLINE void add_dense_margins(const Rows *rows, const Points *task, int64_t start, int64_t count, double *margins) {
    const int64_t points = task->points;
    if (!rows->picks && !task->features) {
        Product product = {row_at(rows, start).values, rows->width, 1, task->table, points, margins, points, task->kept, 1};
        multiply(product, count, points);
        return;
    }
    double packed[POINT_ROWS * PACKED_FEATURES];
    for (int64_t first = 0; first < task->kept; first += PACKED_FEATURES) {
        int64_t depth = task->kept - first < PACKED_FEATURES ? task->kept - first : PACKED_FEATURES;
        for (int64_t i = 0; i < count; i++) {
            const double *values = row_at(rows, start + i).values;
            if (!first) prefetch_picks(rows, start + i);
            for (int64_t j = 0; j < depth; j++) packed[i * depth + j] = values[task->features ? task->features[first + j] : first + j];
        }
        multiply((Product){packed, depth, 1, task->table + first * points, points, margins, points, depth, 1}, count, points);
    }
}

FOR_EACH_PROCESSOR static void sweep_points(const Rows *rows, const void *given, int64_t low, int64_t high, double *total) {
    const Points *task = given;
    const int64_t points = task->points, quads = points / 4, intercept = task->model->intercept;
    enum { ROOM = POINT_ROWS * MOST_POINTS };
    double margins[ROOM] __attribute__((aligned(64))), residuals[ROOM] __attribute__((aligned(64)));
    double losses[ROOM], fitted[2 * ROOM], *gradients = total + points;
    Bits targets[ROOM];
    for (int64_t start = low; start < high; start += POINT_ROWS) {
        int64_t count = high - start < POINT_ROWS ? high - start : POINT_ROWS;
        for (int64_t i = 0; i < count; i++) {
            double offset = task->offsets ? task->offsets[start + i] : 0;
            for (int64_t k = 0; k < points; k += OCTET)
#pragma omp simd
                for (int64_t p = k; p < k + OCTET; p++) {
                    margins[i * points + p] = offset + (intercept ? task->table[task->kept * points + p] : 0);
                    targets[i * points + p] = task->targets[start + i];
                }
        }
        if (!rows->starts) add_dense_margins(rows, task, start, count, margins);
        for (int64_t i = 0; rows->starts && i < count; i++) {
            if (task->weights && task->weights[start + i] == 0) continue;
            IN_REGISTERS(dot_quads, row_at(rows, start + i), (const Quad *)task->table, quads, (Quad *)margins + i * quads)
        }
        /* A row with no weight must not overflow. */
        for (int64_t i = 0; task->weights && i < count; i++)
            if (task->weights[start + i] == 0) memset(margins + i * points, 0, points * sizeof(double));
        evaluate(task->model, count * points, margins, targets, losses, residuals, fitted);
        for (int64_t i = 0; i < count; i++) {
            double weight = task->weights ? task->weights[start + i] : 1, *own = residuals + i * points;
            for (int64_t q = 0; q < quads; q++) {
                ((Quad *)total)[q] += weight * ((Quad *)losses)[i * quads + q];
                ((Quad *)own)[q] *= weight;
            }
            if (!task->with_gradients || weight == 0) continue;
            for (int64_t q = 0; intercept && q < quads; q++) ((Quad *)gradients)[rows->width * quads + q] += ((Quad *)own)[q];
            if (rows->starts || rows->picks) {
                IN_REGISTERS(add_quads, row_at(rows, start + i), (Quad *)gradients, quads, (const Quad *)own)
            }
        }
        if (task->with_gradients && !rows->starts && !rows->picks) {
            Product product = {row_at(rows, start).values, 1, rows->width, residuals, points, gradients, points, count, 1};
            multiply(product, rows->width, points);
        }
    }
}

/* total has a line of losses, and then with_gradients one for each feature and the intercept. */
int points(const Rows *rows, const Model *model, int threads, int64_t count, const double *table, int64_t kept,
           const int32_t *features, const void *targets, const double *weights, const double *offsets,
           int with_gradients, double *total) {
    Points task = {model, table, weights, offsets, targets, features, count, kept, with_gradients};
    int64_t lines = 1 + (with_gradients ? rows->width + model->intercept : 0);
    return in_parallel(sweep_points, rows, &task, threads, total, lines * count);
}
