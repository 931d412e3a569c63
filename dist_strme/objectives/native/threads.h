/* Divides rows among threads, each with sums of its own. */
#pragma once
#include <omp.h>
#include <stdlib.h>
#include <sys/mman.h>

#include "rows.h"

enum { HUGE_PAGE = 2 << 20 };

/* Random access to a large table is twice as fast in huge pages, which malloc does not give. */
typedef struct {
    double *values;
    void *mapping;
    size_t bytes;
} Zeros;

static Zeros make_zeros(int64_t count, int huge) {
    size_t alignment = huge ? HUGE_PAGE : 64, bytes = count * sizeof(double) + 2 * alignment;
    void *memory = huge ? mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) : calloc(bytes, 1);
    if (!memory || memory == MAP_FAILED) return (Zeros){NULL, NULL, 0};
#ifdef MADV_HUGEPAGE
    if (huge) madvise(memory, bytes, MADV_HUGEPAGE);
#endif
    return (Zeros){(double *)(((uintptr_t)memory + alignment - 1) & -alignment), memory, huge ? bytes : 0};
}

static void free_zeros(Zeros zeros) {
    if (zeros.bytes) munmap(zeros.mapping, zeros.bytes);
    else free(zeros.mapping);
}

/* A team waits for its slowest thread, and one that another process has pushed off its core is slow by a whole
   time slice. After such a wait the caller does all the parts itself for a while. The sums are the same. */
enum { PATIENCE = 20 };
static _Thread_local double alone_until;

static void review_team(double started, double own_work, int parts) {
    double now = omp_get_wtime(), lost = now - started - parts * own_work;
    if (lost > 5e-4) alone_until = now + PATIENCE * lost;
}

typedef void Part(const Rows *rows, const void *task, int64_t low, int64_t high, double *total);

/* Adds the threads' sums to total[0..size) in a fixed order. total may be NULL. Returns 0 if there is no
   memory. */
static int in_parallel(Part *part, const Rows *rows, const void *task, int threads, double *total, int64_t size) {
    if (threads <= 1) {
        part(rows, task, 0, rows->count, total);
        return 1;
    }
    int64_t stride = (size + 15) / 8 * 8;
    Zeros scratch = make_zeros((total ? threads - 1 : 0) * stride, total && size * sizeof(double) >= 2 * HUGE_PAGE);
    if (!scratch.values) return 0;
    double *sums = scratch.values;
    double started = omp_get_wtime(), own_work = 0;
    int team = started < alone_until ? 1 : threads;
#pragma omp parallel num_threads(team)
    {
#pragma omp for schedule(static)
        for (int64_t me = 0; me < threads; me++) {
            double began = omp_get_wtime();
            double *own = total && me ? sums + (me - 1) * stride : total;
            part(rows, task, rows->count * me / threads, rows->count * (me + 1) / threads, own);
            if (me == 0) own_work = omp_get_wtime() - began;
        }
#pragma omp for schedule(static) nowait
        for (int64_t me = 0; me < threads; me++)
            for (int64_t thread = 0, end = size * (me + 1) / threads; total && thread < threads - 1; thread++)
                for (int64_t j = size * me / threads; j < end; j++) total[j] += sums[thread * stride + j];
    }
    if (team > 1) review_team(started, own_work, threads);
    free_zeros(scratch);
    return 1;
}
