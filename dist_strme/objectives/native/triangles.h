/* The Cholesky factor H = UᵀU, with U upper and row-major: making it, solving with it and changing it. */
#pragma once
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

/* For a square matrix, whose lower triangle it clears. */
int cholesky(int64_t order, double *matrix) {
    int done = factorise((Triangle){matrix, order, order});
    for (int64_t i = 1; i < order; i++) memset(matrix + i * order, 0, i * sizeof(double));
    return done;
}
