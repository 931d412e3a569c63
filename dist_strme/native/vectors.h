/* Arithmetic on long vectors in one pass, for dist_strme/vectors.py. */
#pragma once
#include "threads.h"

typedef struct {
    int64_t count;
    double a, b, *out;
    const double *x, *y;
    int squared;
} Vectors;

FOR_EACH_PROCESSOR static void combine_share(const void *given, int me, int shares) {
    const Vectors v = *(const Vectors *)given;
    const int64_t end = v.count * (me + 1) / shares;
#pragma omp simd
    for (int64_t i = v.count * me / shares; i < end; i++) v.out[i] = v.a * v.out[i] + v.b * v.y[i];
}

/* out = a·out + b·y */
void combine(int64_t count, int threads, double a, double *out, double b, const double *y) {
    Vectors task = {.count = count, .a = a, .b = b, .out = out, .y = y};
    if (threads > 1) in_shares(combine_share, NULL, &task, threads);
    else combine_share(&task, 0, 1);
}

/* In blocks, which keeps the rounding error of many terms small. */
enum { TERMS = 2048 };

FOR_EACH_PROCESSOR static void add_differences(const Rows *rows, const void *given, int64_t low, int64_t high, double *total) {
    const Vectors v = *(const Vectors *)given;
    (void)rows;
    for (int64_t start = low; start < high; start += TERMS) {
        const int64_t end = start + TERMS < high ? start + TERMS : high;
        double sum = 0;
#pragma omp simd reduction(+ : sum)
        for (int64_t i = start; i < end; i++) {
            double y = v.y ? v.y[i] : 0;
            sum += (v.x[i] - y) * (v.squared ? v.x[i] + y : 1);
        }
        *total += sum;
    }
}

/* Σ x − y, or if squared Σ x² − y², term by term. y may be NULL. NaN if there is no memory. */
double sum_differences(int64_t count, int threads, int squared, const double *x, const double *y) {
    Vectors task = {.x = x, .y = y, .squared = squared};
    double total = 0;
    return in_parallel(add_differences, &(Rows){.count = count}, &task, threads, &total, 1) ? total : NAN;
}
