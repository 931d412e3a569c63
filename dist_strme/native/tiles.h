/* C += sign·A·B on blocks that fit the cache. BLAS wants whole matrices in memory, which our callers would first
   have to gather and weight, and torch's leaves AVX-512 unused on AMD processors. */
#pragma once
#include "rows.h"

/* B and C are row-major. A[i, k] is a[i·down + k·along]. */
typedef struct {
    const double *a;
    int64_t down, along;
    const double *b;
    int64_t b_stride;
    double *c;
    int64_t c_stride, depth;
    double sign;
} Product;

/* B's and C's columns come in whole octets. A panel is as many as one tile takes. */
enum { OCTET = 8, PANEL = 3 * OCTET };

INLINE int64_t whole_octets(int64_t count) { return (count + OCTET - 1) / OCTET * OCTET; }

/* A tile of up to TALL rows and three vectors stays in registers all the way down the depth. */
#define DEFINE_MULTIPLY(name, TARGET, Vector, LANES, TALL)                                                      \
    INLINE void name##_tile(const Product *p, int64_t i, int64_t j, const int rows, const int vectors) {        \
        Vector sums[TALL][3] = {0};                                                                             \
        const double *a = p->a + i * p->down, *b = p->b + j;                                                    \
        for (int64_t k = 0; k < p->depth; k++, a += p->along, b += p->b_stride)                                 \
            _Pragma("GCC unroll 8") for (int r = 0; r < rows; r++)                                              \
                _Pragma("GCC unroll 3") for (int v = 0; v < vectors; v++)                                       \
                    sums[r][v] += a[r * p->down] * ((const Vector *)b)[v];                                      \
        double *c = p->c + i * p->c_stride + j, sign = p->sign;                                                 \
        int64_t stride = p->c_stride;                                                                           \
        _Pragma("GCC unroll 8") for (int r = 0; r < rows; r++)                                                  \
            _Pragma("GCC unroll 3") for (int v = 0; v < vectors; v++)                                           \
                ((Vector *)(c + r * stride))[v] += sign * sums[r][v];                                           \
    }                                                                                                           \
    INLINE void name##_panel(const Product *p, int64_t rows, int64_t j, const int vectors) {                    \
        int64_t i = 0;                                                                                          \
        for (; i + TALL <= rows; i += TALL) name##_tile(p, i, j, TALL, vectors);                                \
        for (; i + TALL / 2 <= rows; i += TALL / 2) name##_tile(p, i, j, TALL / 2, vectors);                    \
        for (; i < rows; i++) name##_tile(p, i, j, 1, vectors);                                                 \
    }                                                                                                           \
    TARGET static void name(const Product *p, int64_t rows, int64_t columns) {                                  \
        for (int64_t j = 0, left = columns / LANES; left > 0;) {                                                \
            int64_t vectors = left == 4 ? 2 : left < 3 ? left : 3;                                              \
            if (vectors == 3) name##_panel(p, rows, j, 3);                                                      \
            else if (vectors == 2) name##_panel(p, rows, j, 2);                                                 \
            else name##_panel(p, rows, j, 1);                                                                   \
            j += vectors * LANES, left -= vectors;                                                              \
        }                                                                                                       \
    }

DEFINE_MULTIPLY(multiply_quads, FOR_EACH_PROCESSOR, Quad, 4, 4)

/* The tests clear it, to run what other processors do. */
int allows_octets = 1;

#if defined(__x86_64__)
typedef double Octet __attribute__((vector_size(64), aligned(8), may_alias));
DEFINE_MULTIPLY(multiply_octets, __attribute__((target("avx512f"))), Octet, 8, 8)
#endif

static void multiply(Product product, int64_t rows, int64_t columns) {
#if defined(__x86_64__)
    if (allows_octets && __builtin_cpu_supports("avx512f")) {
        multiply_octets(&product, rows, columns);
        return;
    }
#endif
    multiply_quads(&product, rows, columns);
}
