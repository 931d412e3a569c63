/* Divides rows among threads, each with sums of its own. */
#pragma once
#include <omp.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <time.h>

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

/* Fresh pages can cost more than the work that is done in them, so the threads' sums stay until release_scratch. */
static _Thread_local Zeros scratch;
static _Thread_local int64_t scratch_size;

void release_scratch(void) {
    free_zeros(scratch);
    scratch = (Zeros){0}, scratch_size = 0;
}

/* Not cleared. NULL if there is no memory. */
static double *take_scratch(int64_t size) {
    if (size > scratch_size || !scratch.values) {
        release_scratch();
        scratch = make_zeros(size, size * sizeof(double) >= HUGE_PAGE);
        scratch_size = size;
    }
    return scratch.values;
}

/* A team waits for its slowest thread, and one that another process has pushed off its core is slow by a whole
   time slice. If the team took longer than its parts' time on a processor, the caller does them all itself for a
   while. The sums are the same. */
enum { PATIENCE = 20 };
static _Thread_local double alone_until;

static double processor_time(void) {
    struct timespec now;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return now.tv_sec + 1e-9 * now.tv_nsec;
}

typedef void Share(const void *task, int me, int shares);

/* first(task, me, shares) for each me, and after all of them second, unless it is NULL. */
static void in_shares(Share *first, Share *second, const void *task, int shares) {
    double started = omp_get_wtime(), worked = 0;
    int team = started < alone_until ? 1 : shares;
#pragma omp parallel num_threads(team) reduction(+ : worked)
    for (int stage = 0; stage < (second ? 2 : 1); stage++) {
        if (stage) {
#pragma omp barrier
        }
        worked -= processor_time();
#pragma omp for schedule(static) nowait
        for (int me = 0; me < shares; me++) (stage ? second : first)(task, me, shares);
        worked += processor_time();
    }
    double now = omp_get_wtime(), lost = now - started - worked;
    if (team > 1 && lost > 5e-4) alone_until = now + PATIENCE * lost;
}

typedef void Part(const Rows *rows, const void *task, int64_t low, int64_t high, double *total);

typedef struct {
    Part *part;
    const Rows *rows;
    const void *task;
    double *total, *sums;
    int64_t size, stride;
} Division;

static void sum_own_rows(const void *given, int me, int shares) {
    const Division *work = given;
    double *own = work->total && me ? memset(work->sums + (me - 1) * work->stride, 0, work->size * sizeof(double)) : work->total;
    work->part(work->rows, work->task, work->rows->count * me / shares, work->rows->count * (me + 1) / shares, own);
}

FOR_EACH_PROCESSOR static void add_up_sums(const void *given, int me, int shares) {
    const Division *work = given;
    int64_t low = work->size * me / shares, count = work->size * (me + 1) / shares - low;
    for (int other = 0; other < shares - 1; other++)
        add_scaled((Row){work->sums + other * work->stride + low, NULL, count}, 1, work->total + low);
}

/* Few sums are added by the caller alone, who will read them next. */
enum { FEW_SUMS = 1 << 16 };

/* Adds the threads' sums to total[0..size) in a fixed order. total may be NULL. Returns 0 if there is no
   memory. */
static int in_parallel(Part *part, const Rows *rows, const void *task, int threads, double *total, int64_t size) {
    if (threads <= 1) {
        part(rows, task, 0, rows->count, total);
        return 1;
    }
    Division work = {part, rows, task, total, NULL, total ? size : 0, (size + 15) / 8 * 8};
    if (total && !(work.sums = take_scratch((threads - 1) * work.stride))) return 0;
    int together = work.size * (threads - 1) > FEW_SUMS;
    in_shares(sum_own_rows, together ? add_up_sums : NULL, &work, threads);
    for (int me = 0; total && !together && me < threads; me++) add_up_sums(&work, me, threads);
    return 1;
}
