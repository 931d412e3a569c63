/* Coordinate descent on gᵀd + ½·dᵀHd + Σ l1·|x + d|. optimize/newton/descent.py has the like in NumPy. */
#include <string.h>

#include "rows.h"

/* Moves d[j] to its best value, given the smooth part's slope there, and returns by how much. */
INLINE double minimise(double slope, double curvature, double l1, double x, double *d) {
    double before = *d, pull = curvature * (x + before) - slope;
    *d = fabs(pull) <= l1 ? -x : before - (slope + copysign(l1, pull)) / curvature;
    return *d - before;
}

/* H is a matrix, and slopes = g + H·d is kept so. Returns Σ curvature·move² of the last epoch, which ends the
   work once it is at most target. */
FOR_EACH_PROCESSOR static double descend_gram_all(int64_t order, const double *gram, double l1, const double *x, double *d,
                                                  double *slopes, int64_t epochs, double target) {
    double progress = INFINITY;
    for (; epochs > 0 && progress > target; epochs--) {
        progress = 0;
        for (int64_t j = 0; j < order; j++) {
            double curvature = gram[j * order + j], move = minimise(slopes[j], curvature, l1, x[j], d + j);
            if (move == 0) continue;
            progress += curvature * move * move;
            add_scaled((Row){gram + j * order, NULL, order}, move, slopes);
        }
    }
    return progress;
}

double descend_gram(int64_t order, const double *gram, double l1, const double *x, double *d, double *slopes,
                    int64_t epochs, double target) {
    return descend_gram_all(order, gram, l1, x, d, slopes, epochs, target);
}

/* Takes column k out of the triangle U of this order, and rotates U and y back into shape. */
INLINE void drop_column(double *upper, int64_t stride, int64_t order, int64_t k, double *y) {
    for (int64_t i = 0; i <= k; i++) memmove(upper + i * stride + k, upper + i * stride + k + 1, (order - 1 - k) * sizeof(double));
    for (int64_t i = k; i < order - 1; i++) {
        double *restrict above = upper + i * stride, *restrict below = above + stride;
        memmove(below + i, below + i + 1, (order - 1 - i) * sizeof(double));
        double length = hypot(above[i], below[i]), c = above[i] / length, s = below[i] / length, first = y[i];
#pragma omp simd
        for (int64_t j = i; j < order - 1; j++) {
            double a = above[j], b = below[j];
            above[j] = c * a + s * b;
            below[j] = c * b - s * a;
        }
        y[i] = c * first + s * y[i + 1];
        y[i + 1] = c * y[i + 1] - s * first;
    }
}

/* Minimises rᵀm + ½·mᵀUᵀUm from m = 0 in straight lines. Where a coordinate of z + m reaches 0 it stays there, and
   leaves U at the price of a solve and not of a factoring. y comes as r. U, y, newton and places are used up. */
FOR_EACH_PROCESSOR static void walk_on_support_all(int64_t stride, double *upper, const double *z, double *y,
                                                   double *newton, int64_t *places, double *move) {
    for (int64_t i = 0; i < stride; i++) {
        double *line = upper + i * stride;
        y[i] /= line[i];
        add_scaled((Row){line + i + 1, NULL, stride - 1 - i}, -y[i], y + i + 1);
        places[i] = i;
        move[i] = 0;
    }
    for (int64_t order = stride; order > 0; order--) {
        double t = 1;
        int64_t first = -1;
        for (int64_t i = order - 1; i >= 0; i--) {
            double *line = upper + i * stride, now = z[places[i]] + move[places[i]];
            newton[i] = (-y[i] - dot((Row){line + i + 1, NULL, order - 1 - i}, newton + i + 1)) / line[i];
            if (copysign(1, z[places[i]]) * (now + t * newton[i]) < 0) t = fmax(-now / newton[i], 0), first = i;
        }
        for (int64_t i = 0; i < order; i++) {
            move[places[i]] += t * newton[i];
            y[i] *= 1 - t;
        }
        if (first < 0) return;
        move[places[first]] = -z[places[first]];
        memmove(places + first, places + first + 1, (order - 1 - first) * sizeof(int64_t));
        drop_column(upper, stride, order, first, y);
    }
}

void walk_on_support(int64_t order, double *upper, const double *z, double *y, double *newton, int64_t *places,
                     double *move) {
    walk_on_support_all(order, upper, z, y, newton, places, move);
}

/* H = AᵀDA + ridge, for coordinates that are each one feature and one output. A's columns are the rows of
   transposed, and the last is the intercept's. The arrays over A's rows have a line for each output. */
typedef struct {
    Rows transposed;
    int64_t count;
    const int64_t *features, *outputs;
    const double *weights, *probabilities, *l1, *ridge, *x, *g;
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
        double move = minimise(slope, task->curvatures[j], task->l1[j], task->x[j], task->d + j);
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
