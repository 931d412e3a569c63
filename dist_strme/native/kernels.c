/* A linear model's sums over rows, each in one pass. dist_strme/native.py declares these functions, and
   linear/kernels.py says what they compute. It computes in float64, and weights and offsets may be NULL. */
#include "columns.h"
#include "dual.h"
#include "forms.h"
#include "hessians.h"
#include "permutation.h"
#include "points.h"
#include "softmax.h"
#include "vectors.h"

/* Raise it, here and in native.py, with any change of a signature, so that an old build is not loaded. */
const int interface_version = 6;

enum { BLOCK = 32, MOST_OUTPUTS = 1024 };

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
        double *losses = task->losses + start, *fitted = task->fitted + start * (1 + keeps_both(task->model));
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
        } else if (keeps_both(model)) {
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
