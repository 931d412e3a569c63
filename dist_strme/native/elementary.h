/* exp and log1p without branches or calls, so that loops over them vectorise. Both are good to 2 ulp. */
#pragma once
#include <math.h>
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))

INLINE double exponential(double x) {
    const double rounder = 0x1.8p52, ln2_high = 0x1.62e42fee00000p-1, ln2_low = 0x1.a39ef35793c76p-33;
    /* x = k·ln 2 + r, where adding the rounder leaves k in the low bits. */
    double shifted = x * 0x1.71547652b82fep0 + rounder, k = shifted - rounder;
    double r = (x - k * ln2_high) - k * ln2_low;
    static const double taylor[] = {
        1. / 6227020800, 1. / 479001600, 1. / 39916800, 1. / 3628800, 1. / 362880, 1. / 40320, 1. / 5040,
        1. / 720,        1. / 120,       1. / 24,       1. / 6,       1. / 2,      1,          1,
    };
    double series = taylor[0], power;
#pragma GCC unroll 16
    for (int i = 1; i < 14; i++) series = series * r + taylor[i];
    uint64_t bits;
    memcpy(&bits, &shifted, sizeof bits);
    bits = (bits + 1023) << 52;
    memcpy(&power, &bits, sizeof power);
    double value = series * power;
    value = x < -708 ? 0 : value;
    return x > 709 ? INFINITY : value;
}

/* log(1 + x) for x in [0, 1], as 2·atanh(x / (2 + x)). */
INLINE double log_one_plus(double x) {
    double s = x / (2 + x), square = s * s, series = 2. / 33;
#pragma GCC unroll 16
    for (int odd = 31; odd > 0; odd -= 2) series = series * square + 2. / odd;
    return s * series;
}
