/* The Cholesky factor H = UᵀU, with U upper and row-major: making it, solving with it and changing it. */
#pragma once
#include <stdlib.h>

#include "tiles.h"

typedef struct {
    double *values;
    int64_t order, stride;
} Triangle;

/* In place, from H's upper triangle. Returns 0 if a pivot is not positive. */
FOR_EACH_PROCESSOR static int factorise(Triangle u) {
    /* The short block of rows comes first, which leaves whole octets of columns to the others. */
    for (int64_t low = 0, high = (u.order - 1) % OCTET + 1; low < u.order; low = high, high += OCTET) {
        const double *above = u.values + low;
        double *corner = u.values + low * (u.stride + 1);
        if (low) multiply((Product){above, 1, u.stride, above, u.stride, corner, u.stride, low, -1}, OCTET, u.order - low);
        for (int64_t i = low; i < high; i++) {
            double *line = u.values + i * u.stride;
            if (!(line[i] > 0)) return 0;
            double inverse = 1 / sqrt(line[i]);
            for (int64_t j = i; j < u.order; j++) line[j] *= inverse;
            for (int64_t k = i + 1; k < high; k++)
                add_scaled((Row){line + k, NULL, u.order - k}, -line[k], u.values + k * (u.stride + 1));
        }
    }
    return 1;
}

/* y ← U⁻ᵀy */
INLINE void solve_lower(Triangle u, double *y) {
    for (int64_t i = 0; i < u.order; i++) {
        const double *line = u.values + i * u.stride;
        y[i] /= line[i];
        add_scaled((Row){line + i + 1, NULL, u.order - 1 - i}, -y[i], y + i + 1);
    }
}

/* x = U⁻¹y, which may be in place. */
INLINE void solve_upper(Triangle u, const double *y, double *x) {
    for (int64_t i = u.order - 1; i >= 0; i--) {
        const double *line = u.values + i * u.stride;
        x[i] = (y[i] - dot((Row){line + i + 1, NULL, u.order - 1 - i}, x + i + 1)) / line[i];
    }
}

/* Gives H a last column, which is used up. Returns 0 if its pivot is not positive. */
INLINE int append_column(Triangle *u, double *column, double diagonal) {
    solve_lower(*u, column);
    double pivot = diagonal - dot((Row){column, NULL, u->order}, column);
    if (!(pivot > 0)) return 0;
    for (int64_t i = 0; i < u->order; i++) u->values[i * u->stride + u->order] = column[i];
    u->values[u->order++ * (u->stride + 1)] = sqrt(pivot);
    return 1;
}

/* Takes column k out, and rotates U back into shape, and y with it. */
INLINE void drop_column(Triangle *u, int64_t k, double *y) {
    int64_t order = --u->order, stride = u->stride;
    for (int64_t i = 0; i <= k; i++)
        memmove(u->values + i * stride + k, u->values + i * stride + k + 1, (order - k) * sizeof(double));
    for (int64_t i = k; i < order; i++) {
        double *restrict above = u->values + i * stride, *restrict below = above + stride;
        memmove(below + i, below + i + 1, (order - i) * sizeof(double));
        double length = hypot(above[i], below[i]), c = above[i] / length, s = below[i] / length, first = y[i];
#pragma omp simd
        for (int64_t j = i; j < order; j++) {
            double a = above[j], b = below[j];
            above[j] = c * a + s * b;
            below[j] = c * b - s * a;
        }
        y[i] = c * first + s * y[i + 1];
        y[i + 1] = c * y[i + 1] - s * first;
    }
}

FOR_EACH_PROCESSOR static void scale_upper(int64_t order, const void *matrix, int single, const double *scale,
                                           double weight, double *upper) {
    for (int64_t i = 0; i < order; i++) {
        double *line = upper + i * order, own = weight * scale[i];
        memset(line, 0, i * sizeof(double));
        for (int64_t j = i; single && j < order; j++) line[j] = ((const float *)matrix)[i * order + j] * own * scale[j];
        for (int64_t j = i; !single && j < order; j++) line[j] = ((const double *)matrix)[i * order + j] * own * scale[j];
    }
}

/* As factorise in linear/newton/cholesky.py. The matrix is of float32 if single. */
double factor_scaled(int64_t order, const void *matrix, int single, const double *scale, double weight, double jitter,
                     double *upper) {
    scale_upper(order, matrix, single, scale, weight, upper);
    for (int64_t i = 0; i < order; i++) upper[i * (order + 1)] = 1 + jitter;
    if (!factorise((Triangle){upper, order, order})) return 0;
    double least = INFINITY;
    for (int64_t i = 0; i < order; i++) {
        double *diagonal = upper + i * (order + 1);
        least = fmin(least, *diagonal * *diagonal);
        for (int64_t j = 1; j < OCTET && j <= i; j++) diagonal[-j] = 0;
    }
    return least;
}

/* For a table with a line for each of U's, of whole octets. */
FOR_EACH_PROCESSOR static void solve_table(Triangle u, int64_t columns, double *table) {
    const int64_t stride = u.stride;
    for (int64_t low = 0; low < u.order; low += OCTET) {
        int64_t high = low + OCTET < u.order ? low + OCTET : u.order;
        for (int64_t i = low; i < high; i++) {
            double *line = table + i * columns, inverse = 1 / u.values[i * (stride + 1)];
            for (int64_t k = 0; k < columns; k++) line[k] *= inverse;
            for (int64_t j = i + 1; j < high; j++) add_scaled((Row){line, NULL, columns}, -u.values[i * stride + j], table + j * columns);
        }
        const double *done = table + low * columns, *right = u.values + low * stride + high;
        multiply((Product){right, 1, stride, done, columns, table + high * columns, columns, high - low, -1}, u.order - high, columns);
    }
    for (int64_t high = u.order; high > 0; high -= OCTET) {
        int64_t low = high > OCTET ? high - OCTET : 0;
        const double *done = table + high * columns, *right = u.values + low * stride + high;
        multiply((Product){right, stride, 1, done, columns, table + low * columns, columns, u.order - high, -1}, high - low, columns);
        for (int64_t i = high - 1; i >= low; i--) {
            double *line = table + i * columns, inverse = 1 / u.values[i * (stride + 1)];
            for (int64_t j = i + 1; j < high; j++) add_scaled((Row){table + j * columns, NULL, columns}, -u.values[i * stride + j], line);
            for (int64_t k = 0; k < columns; k++) line[k] *= inverse;
        }
    }
}

FOR_EACH_PROCESSOR static void solve_vector(Triangle u, double *y) {
    solve_lower(u, y);
    solve_upper(u, y, y);
}

/* As solve there. Returns 0 if there is no memory. */
int solve_scaled(int64_t order, int64_t columns, double *upper, const double *scale, const double *table, double *result) {
    int64_t padded = columns == 1 ? 1 : whole_octets(columns);
    double *sides = calloc(order * padded, sizeof(double));
    if (!sides) return 0;
    for (int64_t i = 0; i < order; i++)
        for (int64_t k = 0; k < columns; k++) sides[i * padded + k] = table[i * columns + k] * scale[i];
    if (columns == 1) solve_vector((Triangle){upper, order, order}, sides);
    else solve_table((Triangle){upper, order, order}, padded, sides);
    for (int64_t i = 0; i < order; i++)
        for (int64_t k = 0; k < columns; k++) result[i * columns + k] = sides[i * padded + k] * scale[i];
    free(sides);
    return 1;
}
