/* Hessians as matrices, on all features or on a working set. */
#pragma once
#include "losses.h"
#include "threads.h"
#include "tiles.h"

/* The rows that go into one product. */
enum { DEPTH = 96 };

/* Of the kept features and the intercept, width in all. features and places, its inverse for sparse rows with -1
   for the others, are NULL if all are kept. The sums have lines of this stride. */
typedef struct {
    const Model *model;
    const double *scales, *probabilities;
    const int32_t *features, *places;
    int64_t kept, width, stride;
    int *short_of_memory;
} Hessian;

/* The kept values times scale. It writes the others before the line's start, and only zeros after its end. */
INLINE void spread(Row row, const Hessian *task, double scale, double *restrict line) {
    if (row.columns) {
        for (int64_t j = 0; j < task->width; j += 4) *(Quad *)(line + j) = (Quad){0};
        for (int64_t j = 0; j < row.length; j++)
            line[task->places ? task->places[row.columns[j]] : row.columns[j]] = scale * row.values[j];
    } else if (task->features) {
        for (int64_t j = 0; j < task->kept; j++) line[j] = scale * row.values[task->features[j]];
    } else {
        for (int64_t j = 0; j < task->kept; j++) line[j] = scale * row.values[j];
    }
    if (task->model->intercept) line[task->kept] = scale;
}

/* Lines of a block are this far apart: with room before each, and never a power of two, which the cache dislikes. */
INLINE int64_t pitch_of(int64_t count) { return (whole_octets(count) + OCTET) | OCTET; }

FOR_EACH_PROCESSOR static void tiled_gram(const Rows *rows, const void *given, int64_t low, int64_t high, double *total) {
    const Hessian *task = given;
    int64_t pitch = pitch_of(task->width);
    Zeros room = make_zeros(DEPTH * pitch, 0);
    if (!room.values) *task->short_of_memory = 1;
    double *block = room.values + OCTET;
    for (int64_t start = low; room.values && start < high; start += DEPTH) {
        int64_t depth = high - start < DEPTH ? high - start : DEPTH;
        for (int64_t k = 0; k < depth; k++) {
            prefetch_picks(rows, start + k);
            spread(row_at(rows, start + k), task, sqrt(task->scales[start + k]), block + k * pitch);
        }
        for (int64_t j = 0; j < task->stride; j += PANEL) {
            Product product = {block + j, 1, pitch, block + j, pitch, total + j * (task->stride + 1), task->stride, depth, 1};
            multiply(product, task->stride - j, task->stride - j < PANEL ? task->stride - j : PANEL);
        }
    }
    free_zeros(room);
}

/* For rows of few values, whose columns rise. */
FOR_EACH_PROCESSOR static void sparse_gram(const Rows *rows, const void *given, int64_t low, int64_t high, double *total) {
    const Hessian *task = given;
    const int64_t stride = task->stride;
    Zeros room = make_zeros(task->places ? 2 * task->kept + 2 : 0, 0);
    if (!room.values) *task->short_of_memory = 1;
    double *values = room.values;
    int32_t *columns = (int32_t *)(values + task->kept + 1);
    for (int64_t i = low; room.values && i < high; i++) {
        Row row = row_at(rows, i);
        double scale = task->scales[i];
        prefetch_picks(rows, i);
        if (task->places) row = (Row){values, columns, keep_values(row, task->places, task->kept, columns, values)};
        /* Four lines at a time, as far as the last of them reaches. What lands above the diagonal is not read. */
        int64_t j = row.length;
        for (; j >= 4; j -= 4) {
            double *lines[4], scales[4];
            for (int r = 0; r < 4; r++) {
                lines[r] = total + stride * row.columns[j - 4 + r];
                scales[r] = scale * row.values[j - 4 + r];
            }
            for (int64_t k = 0; k < j; k++) {
                int32_t column = row.columns[k];
                double value = row.values[k];
                for (int r = 0; r < 4; r++) lines[r][column] += scales[r] * value;
            }
        }
        for (; j > 0; j--)
            for (int64_t k = 0; k < j; k++)
                total[stride * row.columns[j - 1] + row.columns[k]] += scale * row.values[j - 1] * row.values[k];
        if (task->model->intercept) {
            add_scaled(row, scale, total + stride * task->kept);
            total[(stride + 1) * task->kept] += scale;
        }
    }
    free_zeros(room);
}

/* Softmax, as PairSums in kernels.py: a line for each pair of features j ≤ i, and a column for each pair of classes
   b < a. The pairs of features are formed a few hundred at a time. */
enum { PAIRS_AT_ONCE = 192 };

/* pairs[0..count) = scale·values[0..count). It reads and writes up to a whole octet. */
INLINE void scale_into(const double *values, int64_t count, double scale, double *pairs) {
    for (int64_t j = 0; j < count; j += OCTET)
#pragma omp simd
        for (int k = 0; k < OCTET; k++) pairs[j + k] = scale * values[j + k];
}

FOR_EACH_PROCESSOR static void pair_sums(const Rows *rows, const void *given, int64_t low, int64_t high, double *total) {
    const Hessian *task = given;
    const int64_t outputs = task->model->outputs, width = task->width, pitch = pitch_of(width);
    const int64_t left_pitch = pitch_of(PAIRS_AT_ONCE + width), right_pitch = pitch_of(task->stride);
    Zeros room = make_zeros(DEPTH * (pitch + left_pitch + right_pitch) + pitch_of(outputs) + OCTET, 0);
    if (!room.values) *task->short_of_memory = 1;
    double *block = room.values + OCTET, *left = block + DEPTH * pitch, *right = left + DEPTH * left_pitch;
    double *p = right + DEPTH * right_pitch;
    for (int64_t start = low; room.values && start < high; start += DEPTH) {
        int64_t depth = high - start < DEPTH ? high - start : DEPTH, done = 0;
        for (int64_t k = 0; k < depth; k++) {
            const double *given_p = task->probabilities + (start + k) * 4 * quads_of(task->model);
            prefetch_picks(rows, start + k);
            spread(row_at(rows, start + k), task, sqrt(task->scales[start + k]), block + k * pitch);
            /* Subnormal products would be slow. */
            for (int64_t a = 0; a < outputs; a++) p[a] = given_p[a] < 1e-100 ? 1e-100 : given_p[a];
            for (int64_t a = 1; a < outputs; a++) scale_into(p, a, p[a], right + k * right_pitch + a * (a - 1) / 2);
        }
        for (int64_t first = 0, last; first < width; first = last) {
            int64_t count = 0;
            for (last = first; last < width && count < PAIRS_AT_ONCE; last++) count += last + 1;
            for (int64_t k = 0; k < depth; k++)
                for (int64_t i = first, at = k * left_pitch; i < last; at += ++i)
                    scale_into(block + k * pitch, i + 1, block[k * pitch + i], left + at);
            Product product = {left, 1, left_pitch, right, right_pitch, total + done * task->stride, task->stride, depth, 1};
            multiply(product, count, task->stride);
            done += count;
        }
    }
    free_zeros(room);
}

/* Adds count values, step apart, to a total of float32 if single, and else of float64. */
INLINE void add_to(void *total, int single, int64_t at, const double *values, int64_t step, int64_t count) {
    for (int64_t j = 0; single && j < count; j++) ((float *)total)[at + j] += (float)values[j * step];
    for (int64_t j = 0; !single && j < count; j++) ((double *)total)[at + j] += values[j * step];
}

FOR_EACH_PROCESSOR static void add_mirrored(const Hessian *task, const double *sums, void *total, int single) {
    for (int64_t a = 0, width = task->width; a < width; a++) {
        add_to(total, single, a * width, sums + a * task->stride, 1, a);
        add_to(total, single, a * width + a, sums + a * (task->stride + 1), task->stride, width - a);
    }
}

/* block has room for outputs² values. */
FOR_EACH_PROCESSOR static void add_pairs(const Hessian *task, const double *sums, double *block, void *total, int single) {
    const int64_t outputs = task->model->outputs, order = task->width * outputs;
    for (int64_t i = 0; i < task->width; i++)
        for (int64_t j = 0; j <= i; j++, sums += task->stride) {
            for (int64_t a = 0, at = 0; a < outputs; a++) {
                for (int64_t b = 0; b < a; b++) block[a * outputs + b] = block[b * outputs + a] = -sums[at++];
                block[a * (outputs + 1)] = 0;
            }
            for (int64_t a = 0; a < outputs; a++) {
                double *line = block + a * outputs, sum = 0;
#pragma omp simd reduction(+ : sum)
                for (int64_t b = 0; b < outputs; b++) sum += line[b];
                /* Each row of diag(p) − p·pᵀ sums to zero. */
                line[a] = -sum;
                add_to(total, single, (i * outputs + a) * order + j * outputs, line, 1, outputs);
                if (j < i) add_to(total, single, (j * outputs + a) * order + i * outputs, line, 1, outputs);
            }
        }
}

enum { TILED, SPARSE, PAIRED };

/* Adds Σ scale·xxᵀ to total, or for PAIRED the softmax Hessian. features is NULL, or has the kept ones, rising. */
int hessian(const Rows *rows, const Model *model, int threads, int form, const double *scales,
            const double *probabilities, int64_t kept, const int32_t *features, void *total, int single) {
    int64_t width = kept + model->intercept, classes = form == PAIRED ? model->outputs : 0;
    int64_t stride = whole_octets(classes ? classes * (classes - 1) / 2 : width);
    int64_t size = stride * (classes ? width * (width + 1) / 2 : stride), mapped = features && rows->starts ? rows->width : 0;
    Zeros room = make_zeros(size + classes * classes + mapped / 2 + 1, 0);
    if (!room.values) return 0;
    int32_t *places = mapped ? (int32_t *)(room.values + size + classes * classes) : NULL;
    for (int64_t j = 0; j < mapped; j++) places[j] = -1;
    for (int64_t j = 0; mapped && j < kept; j++) places[features[j]] = (int32_t)j;
    int short_of_memory = 0;
    Hessian task = {model, scales, probabilities, features, places, kept, width, stride, &short_of_memory};
    Part *part = form == PAIRED ? pair_sums : form == SPARSE ? sparse_gram : tiled_gram;
    int done = in_parallel(part, rows, &task, threads, room.values, size) && !short_of_memory;
    if (done && classes) add_pairs(&task, room.values, room.values + size, total, single);
    else if (done) add_mirrored(&task, room.values, total, single);
    free_zeros(room);
    return done;
}
