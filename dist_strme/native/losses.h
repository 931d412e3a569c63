/* The losses of linear/losses.py that have one output. */
#pragma once
#include "elementary.h"

enum { LOGISTIC, SOFTMAX, SQUARED, POISSON, TWEEDIE, NEGATIVE_BINOMIAL };

typedef struct {
    int64_t loss, outputs, intercept;
    double power, theta;
} Model;

INLINE int64_t quads_of(const Model *model) { return (model->outputs + 3) / 4; }

/* A target, whatever its type: an int64 class for the logistic loss, and else a double. */
typedef int64_t Bits __attribute__((may_alias));

/* Whether fitted has two numbers for each margin: the second derivative and the first. */
INLINE int keeps_both(const Model *model) { return model->loss >= TWEEDIE; }

INLINE void evaluate(const Model *model, int64_t count, const double *margins, const Bits *targets,
                     double *restrict losses, double *restrict residuals, double *restrict fitted) {
    const double *y = (const double *)targets;
    if (model->loss == LOGISTIC) {
#pragma omp simd
        for (int64_t i = 0; i < count; i++) {
            double sign = targets[i] ? -1 : 1, wrongness = sign * margins[i], e = exponential(-fabs(wrongness));
            losses[i] = (wrongness > 0 ? wrongness : 0) + log_one_plus(e);
            residuals[i] = fitted[i] = sign * (wrongness > 0 ? 1 : e) / (1 + e);
        }
    } else if (model->loss == SQUARED) {
        for (int64_t i = 0; i < count; i++) {
            residuals[i] = fitted[i] = margins[i] - y[i];
            losses[i] = 0.5 * residuals[i] * residuals[i];
        }
    } else if (model->loss == TWEEDIE) {
        double rise = 2 - model->power, fall = model->power - 1;
#pragma omp simd
        for (int64_t i = 0; i < count; i++) {
            double rising = exponential(rise * margins[i]), falling = y[i] * exponential(-fall * margins[i]);
            falling = y[i] == 0 ? 0 : falling;
            losses[i] = (rise == 0 ? margins[i] : rising / rise) + falling / fall;
            fitted[2 * i] = rise * rising + fall * falling;
            fitted[2 * i + 1] = residuals[i] = rising - falling;
        }
    } else if (model->loss == NEGATIVE_BINOMIAL) {
        double size = 1 / model->theta, shift = log(model->theta);
#pragma omp simd
        for (int64_t i = 0; i < count; i++) {
            double z = margins[i] + shift, e = exponential(-fabs(z)), share = 1 / (1 + e);
            losses[i] = (z > 0 ? size * z : -y[i] * z) + (size + y[i]) * log_one_plus(e);
            fitted[2 * i] = (size + y[i]) * e * share * share;
            fitted[2 * i + 1] = residuals[i] = (z > 0 ? size - y[i] * e : size * e - y[i]) * share;
        }
    } else {
#pragma omp simd
        for (int64_t i = 0; i < count; i++) {
            fitted[i] = exponential(margins[i]);
            losses[i] = fitted[i] - y[i] * margins[i];
            residuals[i] = fitted[i] - y[i];
        }
    }
}
