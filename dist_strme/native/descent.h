/* Coordinate descent on gᵀd + ½·dᵀHd + Σ l1·|x + d|, within bounds. linear/newton/descent.py has the like in NumPy. */
#pragma once
#include "triangles.h"

/* Moves d[j] to its best value from low to high, given the smooth part's slope there, and returns by how much. */
INLINE double minimise(double slope, double curvature, double l1, double low, double high, double x, double *d) {
    double before = *d, pull = curvature * (x + before) - slope;
    double best = fabs(pull) <= l1 ? -x : before - (slope + copysign(l1, pull)) / curvature;
    *d = best < low ? low : best > high ? high : best;
    return *d - before;
}

/* slopes = g + H·d is kept so. factors multiply l1, and lower and upper bound x + d. */
typedef struct {
    int64_t order;
    const double *gram, *factors, *lower, *upper, *x;
    double *d, *slopes, l1;
} Descent;

/* The support has the coordinates that are neither at 0 nor at a bound. */
INLINE int in_support(const Descent *task, int64_t j, double d) {
    return task->x[j] + d != 0 && d > task->lower[j] - task->x[j] && d < task->upper[j] - task->x[j];
}

/* Returns the progress, Σ curvature·move². It leaves out a move within the support that would add less than
   negligible, so that INFINITY moves only the others. */
FOR_EACH_PROCESSOR static double run_epoch(const Descent *task, double negligible) {
    double progress = 0;
    for (int64_t j = 0, order = task->order; j < order; j++) {
        double x = task->x[j], d = task->d[j], curvature = task->gram[j * order + j];
        if (negligible == INFINITY && in_support(task, j, d)) continue;
        double l1 = task->l1 * task->factors[j], low = task->lower[j] - x, high = task->upper[j] - x;
        double move = minimise(task->slopes[j], curvature, l1, low, high, x, &d), gain = curvature * move * move;
        if (move == 0 || (gain < negligible && in_support(task, j, d) && in_support(task, j, task->d[j]))) continue;
        task->d[j] = d;
        progress += gain;
        add_scaled((Row){task->gram + j * order, NULL, order}, move, task->slopes);
    }
    return progress;
}

/* The factor of H on the coordinates places[0..order), which held marks. It follows the support from one penalty to
   the next, at the price of a solve for each change and not of a factoring. */
typedef struct {
    Triangle u;
    double jitter, *y, *newton, *before;
    int64_t *places;
    char *held;
} Support;

INLINE void leave(Support *support, int64_t k) {
    support->held[support->places[k]] = 0;
    memmove(support->places + k, support->places + k + 1, (support->u.order - 1 - k) * sizeof(int64_t));
    drop_column(&support->u, k, support->y);
}

static void forget(Support *support) {
    support->u.order = 0;
    memset(support->held, 0, support->u.stride);
}

static int factor_afresh(const Descent *task, Support *support) {
    Triangle *u = &support->u;
    u->order = 0;
    for (int64_t j = 0; j < task->order; j++)
        if ((support->held[j] = in_support(task, j, task->d[j]))) support->places[u->order++] = j;
    for (int64_t a = 0; a < u->order; a++) {
        const double *line = task->gram + support->places[a] * task->order;
        for (int64_t b = a < OCTET ? 0 : a - OCTET; b < u->order; b++) u->values[a * u->stride + b] = line[support->places[b]];
        u->values[a * (u->stride + 1)] *= 1 + support->jitter;
    }
    return factorise(*u);
}

FOR_EACH_PROCESSOR static int follow(const Descent *task, Support *support) {
    Triangle *u = &support->u;
    int64_t changes = 0;
    for (int64_t j = 0; j < task->order; j++) changes += support->held[j] != in_support(task, j, task->d[j]);
    if (changes > 4 + u->order / 8) return factor_afresh(task, support);
    for (int64_t k = u->order - 1; k >= 0; k--)
        if (!in_support(task, support->places[k], task->d[support->places[k]])) leave(support, k);
    for (int64_t j = 0; j < task->order; j++) {
        if (support->held[j] || !in_support(task, j, task->d[j])) continue;
        const double *line = task->gram + j * task->order;
        for (int64_t k = 0; k < u->order; k++) support->y[k] = line[support->places[k]];
        support->places[u->order] = j, support->held[j] = 1;
        if (!append_column(u, support->y, line[j] * (1 + support->jitter))) return 0;
    }
    return 1;
}

/* Goes in straight lines to the minimum for the present signs. A coordinate that reaches a bound, or 0 under an L1
   term, stays there. */
FOR_EACH_PROCESSOR static void walk_on_support(const Descent *task, Support *support) {
    if (!follow(task, support) && (support->jitter = 1e-9, !factor_afresh(task, support))) {
        forget(support);
        return;
    }
    Triangle *u = &support->u;
    const double *x = task->x;
    double *d = task->d, *y = support->y, *newton = support->newton;
    const int64_t *places = support->places;
    memcpy(support->before, d, task->order * sizeof(double));
    for (int64_t k = 0; k < u->order; k++)
        y[k] = -task->slopes[places[k]] - copysign(task->l1 * task->factors[places[k]], x[places[k]] + d[places[k]]);
    solve_lower(*u, y);
    while (u->order) {
        double t = 1, stop = 0;
        int64_t first = -1;
        solve_upper(*u, y, newton);
        for (int64_t k = 0; k < u->order; k++) {
            int64_t j = places[k];
            int falls = newton[k] < 0;
            double end = falls ? task->lower[j] : task->upper[j];
            if (task->l1 * task->factors[j] != 0 && falls == (x[j] + support->before[j] > 0) && falls == (end < 0)) end = 0;
            double room = end - x[j] - d[j];
            if (falls ? t * newton[k] < room : t * newton[k] > room) t = fmax(room / newton[k], 0), first = k, stop = end - x[j];
        }
        for (int64_t k = 0; k < u->order; k++) {
            d[places[k]] += t * newton[k];
            y[k] *= 1 - t;
        }
        if (first < 0) break;
        d[places[first]] = stop;
        leave(support, first);
    }
    for (int64_t j = 0; j < task->order; j++)
        if (d[j] != support->before[j])
            add_scaled((Row){task->gram + j * task->order, NULL, task->order}, d[j] - support->before[j], task->slopes);
}

/* As Target in descent.py. */
typedef struct {
    double enough, finest, loosest, scale;
} Target;

static double goal_of(const Target *target, double first) {
    if (first <= target->enough * target->enough) return target->finest;
    double forcing = fmax(fmin(target->loosest, sqrt(sqrt(first) / target->scale)), 1e-3);
    return fmax(forcing * forcing * first, target->finest);
}

enum { ROUNDS = 60, ENTRIES = 8 };

/* Returns whether it reached the target. later is the number of penalties that could use its factor. */
static int settle(const Descent *task, Support *support, const Target *target, int64_t later) {
    double negligible = 1e-3 * target->finest / task->order;
    if (support->u.order) walk_on_support(task, support);
    double progress = run_epoch(task, negligible), goal = goal_of(target, progress);
    for (int round = 0; round < ROUNDS && progress > goal; round++) {
        int64_t size = 0;
        for (int64_t j = 0; j < task->order; j++) size += task->x[j] + task->d[j] != 0;
        /* As many epochs as cost this penalty's share of a factoring. */
        int64_t epochs = support->u.order ? round : (10 + size * size / (12 * task->order)) / (later < 4 ? later + 1 : 5);
        for (; epochs > 0 && progress > goal; epochs--) progress = run_epoch(task, negligible);
        if (progress <= goal) break;
        int entries = ENTRIES;
        do walk_on_support(task, support);
        while (entries-- && run_epoch(task, INFINITY) > goal);
        progress = run_epoch(task, negligible);
    }
    return progress <= goal;
}

/* Gram.minimise_each without the intercepts. strengths has pairs of l1 and l2, and gram's diagonal becomes the given
   one plus l2 times the factors. terms has lines of the factors, the lower bounds and the upper bounds.
   slopes comes as g, and d as 0. Returns 0 if there is no memory. */
int minimise_each(int64_t order, int64_t count, int chained, double *gram, const double *diagonal,
                  const double *strengths, const double *terms, const Target *target, const double *x, const double *g,
                  double *d, double *slopes, char *solved) {
    double *room = malloc((order * (order + 5) + 1) * sizeof(double));
    if (!room) return 0;
    Support support = {{room + 5 * order, 0, order}, 0, room, room + order, room + 2 * order,
                       (int64_t *)(room + 3 * order), (char *)(room + 4 * order)};
    memset(support.y, 0, order * sizeof(double));
    for (int64_t i = 0; i < count; i++, x += order, g += order, d += order, slopes += order) {
        double l2 = strengths[2 * i + 1], rise = i ? l2 - strengths[2 * i - 1] : 0;
        if (!i || rise != 0) {
            for (int64_t j = 0; j < order; j++) gram[j * order + j] = diagonal[j] + l2 * terms[j];
            forget(&support);
        }
        for (int64_t j = 0; chained && i && j < order; j++) {
            d[j] = d[j - order];
            slopes[j] += slopes[j - order] - g[j - order] + rise * terms[j] * d[j];
        }
        Descent task = {order, gram, terms, terms + order, terms + 2 * order, x, d, slopes, strengths[2 * i]};
        int64_t later = i + 1 < count && strengths[2 * i + 3] == l2 ? count - 1 - i : 0;
        solved[i] = settle(&task, &support, target, later);
    }
    free(room);
    return 1;
}
