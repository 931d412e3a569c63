/* A row's products with softmax's table, which has a line of whole quads for each feature and the intercept. */
#pragma once
#include "losses.h"
#include "threads.h"

INLINE int64_t table_size(const Rows *rows, const Model *model) {
    return (rows->width + model->intercept) * (model->loss == SOFTMAX ? 4 * quads_of(model) : 1);
}

INLINE void margins_of(Row row, const Rows *rows, const Model *model, const double *table, double *margins) {
    int64_t quads = quads_of(model);
    for (int64_t k = 0; k < 4 * quads; k++) margins[k] = model->intercept ? table[rows->width * 4 * quads + k] : 0;
    IN_REGISTERS(dot_quads, row, (const Quad *)table, quads, (Quad *)margins)
}

INLINE void add_outer(Row row, const Rows *rows, const Model *model, const double *scales, double *table) {
    int64_t quads = quads_of(model);
    IN_REGISTERS(add_quads, row, (Quad *)table, quads, (const Quad *)scales)
    if (model->intercept)
        for (int64_t k = 0; k < 4 * quads; k++) table[rows->width * 4 * quads + k] += scales[k];
}

/* A table of many classes for many sparse features is far larger than the cache. Its lines are fetched ahead, and
   the threads then divide the features among them, so that none needs a table of its own. */

INLINE int is_vast(const Rows *rows, const Model *model) {
    return rows->starts && model->loss == SOFTMAX && model->outputs > 16 && table_size(rows, model) > 1 << 17;
}

INLINE void prefetch_line(const double *table, int64_t padded, int32_t column) {
    for (int64_t k = 0; k < padded + 4; k += 8) __builtin_prefetch(table + column * padded + k, 0, 2);
}

enum { LINES_AHEAD = 8 };

INLINE void vast_margins(const Rows *rows, int64_t i, const Model *model, const double *table, double *restrict margins) {
    const int64_t padded = 4 * quads_of(model);
    Row row = row_at(rows, i), next = row_at(rows, i + 1 < rows->count ? i + 1 : i);
    for (int64_t k = 0; k < padded; k++) margins[k] = model->intercept ? table[rows->width * padded + k] : 0;
    for (int64_t j = 0; j < row.length; j += LINES_AHEAD) {
        int64_t count = row.length - j < LINES_AHEAD ? row.length - j : LINES_AHEAD;
        for (int64_t at = j + LINES_AHEAD; at < j + LINES_AHEAD + count; at++)
            if (at < row.length) prefetch_line(table, padded, row.columns[at]);
            else if (at - row.length < next.length) prefetch_line(table, padded, next.columns[at - row.length]);
        Row part = {row.values + j, row.columns + j, count};
        IN_REGISTERS(dot_quads, part, (const Quad *)table, padded / 4, (Quad *)margins)
    }
}

/* scales has a line for each row. */
typedef struct {
    const Rows *rows;
    const Model *model;
    Part *part;
    const void *task;
    double *scales, *total;
} Vast;

static void find_scales(const void *given, int me, int shares) {
    const Vast *work = given;
    work->part(work->rows, work->task, work->rows->count * me / shares, work->rows->count * (me + 1) / shares, work->scales);
}

FOR_EACH_PROCESSOR static void add_own_features(const void *given, int me, int shares) {
    const Vast *work = given;
    const Rows *rows = work->rows;
    const int64_t padded = 4 * quads_of(work->model);
    enum { ROOM = 1024 };
    struct { const double *scales; double value; int32_t column; } terms[ROOM];
    for (int64_t i = 0, j = 0; i < rows->count;) {
        int64_t count = 0;
        for (; i < rows->count && count < ROOM; i++, j = 0) {
            Row row = row_at(rows, i);
            for (; j < row.length && count < ROOM; j++) {
                terms[count].scales = work->scales + i * padded, terms[count].value = row.values[j];
                terms[count].column = row.columns[j];
                /* Two lines together fill whole lines of the cache. */
                count += (uint64_t)((uint32_t)(row.columns[j] >> 1) * 0x9E3779B9u) * shares >> 32 == (uint64_t)me;
            }
            if (j < row.length) break;
        }
        for (int64_t at = 0; at < count; at++) {
            if (at + LINES_AHEAD < count) prefetch_line(work->total, padded, terms[at + LINES_AHEAD].column);
            add_scaled((Row){terms[at].scales, NULL, padded}, terms[at].value, work->total + terms[at].column * padded);
        }
    }
    for (int64_t i = 0; !me && work->model->intercept && i < rows->count; i++)
        add_scaled((Row){work->scales + i * padded, NULL, padded}, 1, work->total + rows->width * padded);
}

/* As in_parallel. For a vast table, part is given lines for its rows' scales in place of the total. */
static int sum_table(Part *part, const Rows *rows, const Model *model, const void *task, int threads, double *total) {
    if (!total || !is_vast(rows, model)) return in_parallel(part, rows, task, threads, total, table_size(rows, model));
    Vast work = {rows, model, part, task, take_scratch(rows->count * 4 * quads_of(model)), total};
    if (work.scales) in_shares(find_scales, add_own_features, &work, threads > 1 ? threads : 1);
    return work.scales != NULL;
}

INLINE void row_margins(const Rows *rows, int64_t i, const Model *model, const double *table, double *margins) {
    if (is_vast(rows, model)) vast_margins(rows, i, model, table, margins);
    else margins_of(row_at(rows, i), rows, model, table, margins);
}

INLINE void add_row(const Rows *rows, int64_t i, const Model *model, const double *scales, double *total) {
    if (is_vast(rows, model)) memcpy(total + i * 4 * quads_of(model), scales, 4 * quads_of(model) * sizeof(double));
    else add_outer(row_at(rows, i), rows, model, scales, total);
}
