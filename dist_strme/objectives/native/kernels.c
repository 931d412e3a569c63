/* A linear model's sums over rows, each in one pass. dist_strme/native.py declares these functions, and
   linear/kernels.py says what they compute. All numbers are float64, and weights and offsets may be NULL. */
#include "columns.h"
#include "hessians.h"
#include "points.h"

/* Raise it, here and in native.py, with any change of a signature, so that an old build is not loaded. */
const int interface_version = 5;

enum { BLOCK = 32, MOST_OUTPUTS = 1024 };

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

/* Losses and the gradient */

typedef struct {
    const Model *model;
    const double *x, *weights, *offsets;
    const void *targets;
    double *losses, *fitted;
    int at_zero;
} Sweep;

FOR_EACH_PROCESSOR static void sweep_one(const Rows *rows, const void *given, int64_t low, int64_t high, double *total) {
    const Sweep *task = given;
    const double *x = task->x, intercept = task->model->intercept ? x[rows->width] : 0;
    double margins[BLOCK], residuals[BLOCK], sum = 0;
    for (int64_t start = low; start < high; start += BLOCK) {
        int64_t count = high - start < BLOCK ? high - start : BLOCK;
        double *losses = task->losses + start, *fitted = task->fitted + start * (task->model->loss == TWEEDIE ? 2 : 1);
        if (task->at_zero) memset(margins, 0, sizeof margins);
        else dot_block(rows, start, count, x, total, margins);
        for (int64_t i = 0; i < count; i++) margins[i] += intercept;
        for (int64_t i = 0; task->offsets && i < count; i++) margins[i] += task->offsets[start + i];
        /* A row with no weight must not overflow. */
        for (int64_t i = 0; task->model->loss >= POISSON && task->weights && i < count; i++)
            margins[i] = task->weights[start + i] != 0 ? margins[i] : 0;
        evaluate(task->model, count, margins, (const Bits *)task->targets + start, losses, residuals, fitted);
        for (int64_t i = 0; task->weights && i < count; i++) {
            losses[i] *= task->weights[start + i];
            residuals[i] *= task->weights[start + i];
        }
        if (total) add_block(rows, start, count, residuals, total, !task->at_zero);
#pragma omp simd reduction(+ : sum)
        for (int64_t i = 0; i < count; i++) sum += residuals[i];
    }
    if (total && task->model->intercept) total[rows->width] += sum;
}

FOR_EACH_PROCESSOR static void sweep_many(const Rows *rows, const void *given, int64_t low, int64_t high, double *total) {
    const Sweep *task = given;
    const int64_t outputs = task->model->outputs, padded = 4 * quads_of(task->model), *classes = task->targets;
    /* As many rows as fill the buffer share one long loop of exponentials. */
    const int64_t block = MOST_OUTPUTS / padded;
    double margins[MOST_OUTPUTS] __attribute__((aligned(64)));
    for (int64_t start = low; start < high; start += block) {
        int64_t count = high - start < block ? high - start : block;
        for (int64_t i = 0; i < count; i++) {
            double *own = margins + i * padded, largest = -INFINITY;
            prefetch_row(rows, start + i + 1);
            if (task->at_zero) memset(own, 0, padded * sizeof(double));
            else row_margins(rows, start + i, task->model, task->x, own);
#pragma omp simd reduction(max : largest)
            for (int64_t k = 0; k < outputs; k++) largest = own[k] > largest ? own[k] : largest;
            for (int64_t k = 0; k < padded; k++) own[k] = k < outputs ? own[k] - largest : -INFINITY;
            task->losses[start + i] = -own[classes[start + i]];
        }
#pragma omp simd
        for (int64_t k = 0; k < count * padded; k++) margins[k] = exponential(margins[k]);
        for (int64_t i = start; i < start + count; i++) {
            Quad *own = (Quad *)(margins + (i - start) * padded), sums = {0};
            Quad *fitted = (Quad *)(task->fitted + i * padded);
            /* Summing the other classes apart keeps the digits of a row that is nearly certain. */
            double *line = (double *)own, right = line[classes[i]];
            for (int64_t q = 0; q < padded / 4; q++) {
                Places places = (Places){0, 1, 2, 3} + 4 * q;
                sums += (Quad)((Places)own[q] & (places != classes[i]));
            }
            double others = (sums[0] + sums[1]) + (sums[2] + sums[3]), share = 1 / (right + others);
            double weight = task->weights ? task->weights[i] : 1, lead = task->losses[i];
            task->losses[i] = weight * (lead == 0 ? log1p(others) : lead + log(right + others));
            for (int64_t q = 0; q < padded / 4; q++) own[q] = weight * (fitted[q] = own[q] * share);
            line[classes[i]] = -weight * others * share;
        }
        for (int64_t i = 0; total && i < count; i++)
            add_row(rows, start + i, task->model, margins + i * padded, total);
    }
}

int sweep(const Rows *rows, const Model *model, int threads, const double *x, const void *targets,
          const double *weights, const double *offsets, double *losses, double *fitted, double *gradient) {
    /* A fit starts at 0. Only for sparse rows do the margins cost more than to read the rows. */
    int64_t zeros = 0, size = table_size(rows, model);
    while (rows->starts && zeros < size && x[zeros] == 0) zeros++;
    Sweep task = {model, x, weights, offsets, targets, losses, fitted, zeros == size};
    Part *part = model->loss == SOFTMAX ? sweep_many : sweep_one;
    return sum_table(part, rows, model, &task, threads, gradient);
}

/* In blocks, which keeps the rounding error of many rows small. */
FOR_EACH_PROCESSOR static double sum_differences_all(int64_t count, const double *values, const double *less) {
    double total = 0;
    for (int64_t start = 0; start < count; start += 2048) {
        double sum = 0;
#pragma omp simd reduction(+ : sum)
        for (int64_t i = start; i < (start + 2048 < count ? start + 2048 : count); i++) sum += values[i] - (less ? less[i] : 0);
        total += sum;
    }
    return total;
}

double sum_differences(int64_t count, const double *values, const double *less) {
    return sum_differences_all(count, values, less);
}

/* Rows drawn by their curvature */

/* The same number as permutation.uniform, whose seed has been mixed already. */
INLINE double uniform(int64_t row, uint64_t seed) {
    uint64_t state = (uint64_t)row * 0x9E3779B97F4A7C15u + seed;
    state = (state ^ (state >> 30)) * 0xBF58476D1CE4E5B9u;
    state = (state ^ (state >> 27)) * 0x94D049BB133111EBu;
    return (double)(int64_t)(state >> 11) * 0x1p-53;
}

FOR_EACH_PROCESSOR static int64_t thin_all(const Model *model, int64_t count, const double *fitted, const double *weights,
                                           const int64_t *numbers, uint64_t seed, double rate, int64_t *places,
                                           double *kept_weights, double *curvatures, double *trace_sum) {
    int64_t kept = 0, padded = 4 * quads_of(model);
    double sum = 0, traces[BLOCK], draws[BLOCK];
    for (int64_t start = 0; start < count; start += BLOCK) {
        int64_t size = count - start < BLOCK ? count - start : BLOCK;
        const double *own = fitted + start;
        if (model->loss == SOFTMAX) {
            for (int64_t i = 0; i < size; i++) {
                const Quad *p = (const Quad *)(fitted + (start + i) * padded);
                Quad sums = {0};
                for (int64_t q = 0; q < padded / 4; q++) sums += p[q] * (1 - p[q]);
                traces[i] = (sums[0] + sums[1]) + (sums[2] + sums[3]);
            }
        } else if (model->loss == LOGISTIC) {
            for (int64_t i = 0; i < size; i++) traces[i] = fabs(own[i]) - own[i] * own[i];
        } else if (model->loss == TWEEDIE) {
            for (int64_t i = 0; i < size; i++) traces[i] = fitted[2 * (start + i)];
        } else {
            for (int64_t i = 0; i < size; i++) traces[i] = model->loss == POISSON ? own[i] : 1;
        }
        for (int64_t i = 0; weights && i < size; i++) traces[i] *= weights[start + i];
#pragma omp simd reduction(+ : sum)
        for (int64_t i = 0; i < size; i++) {
            sum += traces[i];
            draws[i] = uniform(numbers[start + i], seed);
        }
        int64_t before = kept;
        for (int64_t i = 0; i < size; i++) {
            places[kept] = start + i;
            kept += rate < 0 || draws[i] < rate * traces[i];
        }
        for (int64_t at = before; at < kept; at++) {
            double trace = traces[places[at] - start], chance = rate < 0 || rate * trace > 1 ? 1 : rate * trace;
            kept_weights[at] = (weights ? weights[places[at]] : 1) / chance;
            curvatures[at] = trace / (chance * model->outputs);
        }
    }
    *trace_sum = sum;
    return kept;
}

/* Returns how many rows are kept. A negative rate keeps all. */
int64_t thin(const Model *model, int64_t count, const double *fitted, const double *weights, const int64_t *numbers,
             uint64_t seed, double rate, int64_t *places, double *kept_weights, double *curvatures, double *trace_sum) {
    return thin_all(model, count, fitted, weights, numbers, seed, rate, places, kept_weights, curvatures, trace_sum);
}

/* Sums of second derivatives */

typedef struct {
    const Model *model;
    const double *scales, *vector, *probabilities;
} Curved;

FOR_EACH_PROCESSOR static void product_one(const Rows *rows, const void *given, int64_t low, int64_t high, double *total) {
    const Curved *task = given;
    double intercept = task->model->intercept ? task->vector[rows->width] : 0, changes[BLOCK], sum = 0;
    /* A sparse row's second loop is as long as its first, which the processor learns if it comes at once. */
    for (; low < high && !outgrows_cache(rows); low++) {
        Row row = row_at(rows, low);
        if (!can_overrun(rows, row)) break;
        prefetch_picks(rows, low);
        double change = task->scales[low] * (dot_overrunning(row, task->vector) + intercept);
        add_overrunning(row, change, total);
        sum += change;
    }
    for (int64_t start = low; start < high; start += BLOCK) {
        int64_t count = high - start < BLOCK ? high - start : BLOCK;
        dot_block(rows, start, count, task->vector, total, changes);
#pragma omp simd reduction(+ : sum)
        for (int64_t i = 0; i < count; i++) sum += changes[i] = task->scales[start + i] * (changes[i] + intercept);
        add_block(rows, start, count, changes, total, 1);
    }
    if (task->model->intercept) total[rows->width] += sum;
}

FOR_EACH_PROCESSOR static void product_many(const Rows *rows, const void *given, int64_t low, int64_t high, double *total) {
    const Curved *task = given;
    int64_t quads = quads_of(task->model);
    /* The vector and the total take turns in the cache. */
    const int64_t block = MOST_OUTPUTS / 4 / quads < BLOCK ? MOST_OUTPUTS / 4 / quads : BLOCK;
    Quad room[MOST_OUTPUTS / 4];
    for (int64_t start = low; start < high; start += block) {
        int64_t count = high - start < block ? high - start : block;
        for (int64_t i = start; i < start + count; i++) {
            const Quad *p = (const Quad *)task->probabilities + i * quads;
            Quad *changes = room + (i - start) * quads, sums = {0};
            prefetch_row(rows, i + 1);
            row_margins(rows, i, task->model, task->vector, (double *)changes);
            for (int64_t q = 0; q < quads; q++) sums += p[q] * changes[q];
            double mean = (sums[0] + sums[1]) + (sums[2] + sums[3]);
            for (int64_t q = 0; q < quads; q++) changes[q] = task->scales[i] * p[q] * (changes[q] - mean);
        }
        for (int64_t i = 0; i < count; i++) add_row(rows, start + i, task->model, (const double *)(room + i * quads), total);
    }
}

int product(const Rows *rows, const Model *model, int threads, const double *scales, const double *probabilities,
            const double *vector, double *total) {
    Curved task = {model, scales, vector, probabilities};
    Part *part = model->loss == SOFTMAX ? product_many : product_one;
    return sum_table(part, rows, model, &task, threads, total);
}

typedef double Pair __attribute__((vector_size(16), aligned(8)));

FOR_EACH_PROCESSOR static void add_moments(const Rows *rows, const void *given, int64_t low, int64_t high, double *total) {
    const Curved *task = given;
    for (int64_t i = low; i < high; i++) {
        Row row = row_at(rows, i);
        prefetch_entries(rows, i + 1, total, 2);
        prefetch_picks(rows, i);
        const double scale = task->scales ? task->scales[i] : 0;
        const int32_t *restrict columns = row.columns;
        for (int64_t j = 0; j < row.length; j++) {
            double value = row.values[j], first = task->scales ? scale * value : value * value;
            *(Pair *)(total + 2 * (columns ? columns[j] : j)) += (Pair){first, first * (task->scales ? value : first)};
        }
        for (int k = 0; task->model->intercept && k < 2; k++)
            total[2 * rows->width + k] += task->scales ? task->scales[i] : 1;
    }
}

/* For each column Σ scale·x and Σ scale·x², or without scales Σ x² and Σ x⁴. */
int moments(const Rows *rows, const Model *model, int threads, const double *scales, double *total) {
    Curved task = {model, scales, NULL, NULL};
    return in_parallel(add_moments, rows, &task, threads, total, 2 * (rows->width + model->intercept));
}

/* Changes of form */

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
