/* The descent of descent.h, for an H that is known by its sparse columns. */
#pragma once
#include "descent.h"

/* H = AᵀDA + ridge, for coordinates that are each one feature and one output. A's columns are the rows of
   transposed, and the last is the intercept's. The arrays over A's rows have a line for each output. ends has
   each coordinate's lowest and highest d. */
typedef struct {
    Rows transposed;
    int64_t count;
    const int64_t *features, *outputs;
    const double *weights, *probabilities, *l1, *ridge, *ends, *x, *g;
    double *curvatures, *d, *changes, *means;
} Columns;

#define EACH_VALUE(column, i, value) \
    for (int64_t at = 0, i; at < (column).length && (i = (column).columns[at], value = (column).values[at], 1); at++)

void column_curvatures(const Columns *task) {
    for (int64_t j = 0, rows = task->transposed.width; j < task->count; j++) {
        Row column = row_at(&task->transposed, task->features[j]);
        int64_t line = task->outputs[j] * rows;
        double sum = task->ridge[j], value;
        EACH_VALUE(column, i, value)
            sum += value * value * task->weights[line + i] * (task->probabilities ? 1 - task->probabilities[line + i] : 1);
        task->curvatures[j] = sum;
    }
}

/* One epoch. changes = A·d is kept so, and for softmax means = Σ probability·change over the outputs. */
FOR_EACH_PROCESSOR static double descend_columns_all(const Columns *task) {
    double progress = 0, *restrict means = task->means, value;
    for (int64_t j = 0, rows = task->transposed.width; j < task->count; j++) {
        Row column = row_at(&task->transposed, task->features[j]);
        int64_t line = task->outputs[j] * rows;
        const double *weights = task->weights + line, *p = task->probabilities ? task->probabilities + line : NULL;
        double *restrict changes = task->changes + line, slope = task->g[j] + task->ridge[j] * task->d[j];
#pragma omp simd reduction(+ : slope)
        for (int64_t at = 0; at < column.length; at++) {
            int32_t i = column.columns[at];
            slope += column.values[at] * weights[i] * (p ? changes[i] - means[i] : changes[i]);
        }
        double move = minimise(slope, task->curvatures[j], task->l1[j], task->ends[2 * j], task->ends[2 * j + 1], task->x[j],
                               task->d + j);
        if (move == 0) continue;
        progress += task->curvatures[j] * move * move;
        add_scaled(column, move, changes);
        if (p) EACH_VALUE(column, i, value) means[i] += move * value * p[i];
    }
    return progress;
}

double descend_columns(const Columns *task) { return descend_columns_all(task); }

/* dᵀHd. With afresh, changes and means start at zero and are first computed from d. */
FOR_EACH_PROCESSOR static double column_quadratic_all(const Columns *task, int afresh, int64_t outputs) {
    int64_t rows = task->transposed.width;
    double sum = 0, value;
    for (int64_t j = 0; j < task->count; j++) {
        sum += task->ridge[j] * task->d[j] * task->d[j];
        if (!afresh || task->d[j] == 0) continue;
        Row column = row_at(&task->transposed, task->features[j]);
        int64_t line = task->outputs[j] * rows;
        add_scaled(column, task->d[j], task->changes + line);
        if (task->probabilities) EACH_VALUE(column, i, value) task->means[i] += task->d[j] * value * task->probabilities[line + i];
    }
    for (int64_t line = 0; line < outputs * rows; line += rows) {
#pragma omp simd reduction(+ : sum)
        for (int64_t i = 0; i < rows; i++) {
            double change = task->changes[line + i] - task->means[i];
            sum += task->weights[line + i] * change * change;
        }
    }
    return sum;
}

double column_quadratic(const Columns *task, int afresh, int64_t outputs) { return column_quadratic_all(task, afresh, outputs); }
