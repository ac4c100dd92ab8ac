/* Weighted products of the columns of a column-major table: a Gram matrix, or its last columns.
 * Through BLAS, that takes two copies of the columns and a third to pack them.
 *
 * The rows go by in bands. A panel of a band's columns is weighted once and stays in L2, aligned.
 * A few other columns at a time stay in L1 and meet all of it, with a register for each pair.
 */
#define OURS (LANES == 8 ? 4 : 3)   /* columns in L1 */
#define THEIRS (LANES == 8 ? 6 : 3) /* of the panel's, at a time */
#define PANEL 48
#define BAND (1024 / LANES) /* registers */

/* The lanes of each register, added up. Pairs of registers fold into one at each step. */
TARGET INLINE void NAMED(lane_totals)(double *totals, Vec *x, int count) {
    const Bits lanes = {EACH(((int64_t[]){0, 1, 2, 3, 4, 5, 6, 7}))};
#pragma GCC unroll 3
    for (int step = 1; step < LANES; step *= 2, count = (count + 1) / 2)
#pragma GCC unroll 12
        for (int k = 0; k < count; k += 2) {
            const Vec a = x[k], b = x[LESSER(k + 1, count - 1)];
            const Bits odd = (lanes & step) != 0;
            Vec others = CHOSEN(odd, a, b), swapped;
#pragma GCC unroll 8
            for (int l = 0; l < LANES; l++) swapped[l] = others[l ^ step];
            x[k / 2] = CHOSEN(odd, b, a) + swapped;
        }
    memcpy(totals, x, count * sizeof(Vec));
}

/* Some rows of a column, times any weights, and then zeros to the end of a register. */
TARGET INLINE void NAMED(copy_band)(Vec *to, const char *from, const char *weights, Size height) {
    const Size whole = height / LANES;
    for (Size k = 0; k < whole; k++) {
        to[k] = NAMED(load)(from + k * sizeof(Vec), F64);
        if (weights) to[k] *= NAMED(load)(weights + k * sizeof(Vec), F64);
    }
    if (height % LANES) to[whole] = (Vec){0};
    for (Size r = whole * LANES; r < height; r++)
        to[whole][r % LANES] = number(from + 8 * r, F64) * (weights ? number(weights + 8 * r, F64) : 1);
}

/* `out` has a row for each column of `picks`, and a column for each of the last of those. The weights
 * are `square`. Entries below the Gram matrix's diagonal are copied from above. */
TARGET static Status NAMED(gram)(const Pass *p) {
    const Size n = p->x.length, width = p->out.length, first = width - p->out.width;
    const Size stride = LESSER(BAND, n / LANES + 1) | 1; /* odd, to spread them over the cache */
    void *memory;
    Vec *ours = scratch((OURS + LESSER(PANEL, width + THEIRS)) * stride * sizeof(Vec), &memory);
    if (!ours) return NO_MEMORY;
    Vec *panel = ours + OURS * stride;
#define COLUMN(j) at(&p->x, top, picked(&p->picks, LESSER(j, width - 1))) /* or the last again */
    for (Size top = 0; top < n; top += BAND * LANES) {
        const Size height = LESSER(BAND * LANES, n - top), steps = (height + LANES - 1) / LANES;
        for (Size left = first; left < width; left += PANEL) {
            const Size right = LESSER(left + PANEL, width);
            for (Size j = 0; j < (right - left + THEIRS - 1) / THEIRS * THEIRS; j++)
                NAMED(copy_band)(panel + j * stride, COLUMN(left + j), at(&p->square, top, 0), height);
            for (Size i = 0; i < right; i += OURS) {
                for (int a = 0; a < OURS; a++) NAMED(copy_band)(ours + a * stride, COLUMN(i + a), NULL, height);
                for (Size j = left + GREATER(i - left, 0) / THEIRS * THEIRS; j < right; j += THEIRS) {
                    const Vec *theirs = panel + (j - left) * stride;
                    Vec sums[OURS * THEIRS];
#pragma GCC unroll 24
                    for (int c = 0; c < OURS * THEIRS; c++) sums[c] = (Vec){0};
                    for (Size k = 0; k < steps; k++)
#pragma GCC unroll 24
                        for (int c = 0; c < OURS * THEIRS; c++)
                            sums[c] += ours[c % OURS * stride + k] * theirs[c / OURS * stride + k];
                    double totals[OURS * THEIRS + LANES];
                    NAMED(lane_totals)(totals, sums, OURS * THEIRS);
                    for (int b = 0; b < LESSER(THEIRS, right - j); b++)
                        for (int a = 0; a < LESSER(OURS, j + b + 1 - i); a++)
                            add(at(&p->out, i + a, j + b - first), totals[b * OURS + a]);
                }
            }
        }
    }
    for (Size i = first; i < width; i++)
        for (Size j = first; j < i; j++) memcpy(at(&p->out, i, j - first), at(&p->out, j, i - first), 8);
    free(memory);
    return DONE;
}
