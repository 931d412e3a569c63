/* Coordinate descent on the dual of L2 logistic regression. linear/dual.py explains it. */
#pragma once
#include "rows.h"

/* A row's dual variable is chance = σ(logit), and x = Σ reach·sign·chance·row. stiffness is |reach|·‖row‖², with
   the intercept's feature, and is NaN until the first visit. */
typedef struct {
    double reach, offset, stiffness, logit, chance;
} Dual;

/* Solves logit + margin + stiffness·(σ(logit) − chance) = 0 roughly. Newton's method is safe on the side of 0 that
   has the root, where the left side bends only one way. */
INLINE void settle_row(Dual *own, double margin) {
    double constant = margin - own->stiffness * own->chance, z = own->logit, chance = own->chance;
    int negative = constant + 0.5 * own->stiffness > 0;
    for (int steps = 0; steps < 20; steps++) {
        double step = (z + constant + own->stiffness * chance) / (1 + own->stiffness * chance * (1 - chance));
        z = (z - step < 0) == negative ? z - step : 0;
        chance = 1 / (1 + exp(-z));
        if (fabs(step) < 1) break;
    }
    own->logit = z, own->chance = chance;
}

/* One pass over the picked rows. x's last entry is the intercept, whose feature has the square lever. sums gets
   Σ|reach|·chance and about Σ|reach|·(the row's share of the duality gap), as each row was found. */
FOR_EACH_PROCESSOR static void dual_epoch_all(const Rows *rows, Dual *duals, double lever, double *x, double *sums) {
    double chances = 0, gap = 0, intercept = x[rows->width];
    for (int64_t i = 0; i < rows->count; i++) {
        Row row = row_at(rows, i);
        Dual *own = duals + rows->picks[i];
        if (i + 8 < rows->count) {
            Row soon = row_at(rows, i + 4);
            __builtin_prefetch(rows->starts + rows->picks[i + 8]), __builtin_prefetch(duals + rows->picks[i + 8]);
            for (int k = 0; k < 6; k++) __builtin_prefetch(soon.values + 8 * k);
            for (int k = 0; k < 3; k++) __builtin_prefetch(soon.columns + 16 * k);
        }
        if (own->reach == 0) continue;
        if (isnan(own->stiffness)) own->stiffness = fabs(own->reach) * (dot((Row){row.values, NULL, row.length}, row.values) + lever);
        double margin = copysign(1, own->reach) * (dot(row, x) + intercept + own->offset);
        double before = own->chance, residual = own->logit + margin;
        settle_row(own, margin);
        double move = own->reach * (own->chance - before);
        add_scaled(row, move, x);
        intercept += lever * move;
        chances += fabs(own->reach) * own->chance;
        gap += fabs(own->reach) * 0.5 * residual * residual * own->chance * (1 - own->chance);
    }
    x[rows->width] = intercept, sums[0] = chances, sums[1] = gap;
}

void dual_epoch(const Rows *rows, Dual *duals, double lever, double *x, double *sums) { dual_epoch_all(rows, duals, lever, x, sums); }
