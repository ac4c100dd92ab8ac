/* A weighted Gram matrix of some columns of a column-major table. Through BLAS, that takes two
 * copies of the columns and a third to pack them, which is most of the work for a few dozen.
 *
 * The rows go by in bands. In a band, a few weighted columns stay in L1 while the others stream
 * past, and each pair of columns has a register of running sums.
 */
#define OURS (LANES == 8 ? 4 : 3)   /* weighted columns */
#define THEIRS (LANES == 8 ? 6 : 3) /* streaming ones */
#define BAND 512                    /* rows */

TARGET INLINE double NAMED(lane_total)(Vec x) {
#pragma GCC unroll 3
    for (int half = LANES / 2; half; half /= 2)
#pragma GCC unroll 4
        for (int l = 0; l < half; l++) x[l] += x[l + half];
    return x[0];
}

/* Adds to `out`, which is symmetric. The weights are `square`, and `picks` chooses the columns. */
TARGET static Status NAMED(gram)(const Pass *p) {
    const Size n = p->x.length, width = p->out.width;
    for (Size top = 0; top < n; top += BAND) {
        const Size height = LESSER(BAND, n - top), whole = height / LANES;
        const char *weights = at(&p->square, top, 0);
        for (Size i = 0; i < width; i += OURS) {
            Vec ours[OURS][BAND / LANES];
            for (int a = 0; a < OURS; a++) { /* past the end, the last column again */
                const char *from = at(&p->x, top, picked(&p->picks, LESSER(i + a, width - 1)));
                for (Size k = 0; k < whole; k++)
                    ours[a][k] = NAMED(load)(from + k * sizeof(Vec), F64) *
                                 NAMED(load)(weights + k * sizeof(Vec), F64);
                for (Size r = whole * LANES; r < height; r++)
                    ours[a][whole][r % LANES] = number(from + 8 * r, F64) * number(weights + 8 * r, F64);
            }
            for (Size j = i; j < width; j += THEIRS) {
                const char *theirs[THEIRS];
                Vec sums[OURS * THEIRS];
#pragma GCC unroll 6
                for (int b = 0; b < THEIRS; b++)
                    theirs[b] = at(&p->x, top, picked(&p->picks, LESSER(j + b, width - 1)));
#pragma GCC unroll 24
                for (int c = 0; c < OURS * THEIRS; c++) sums[c] = (Vec){0};
                for (Size k = 0; k < whole; k++)
#pragma GCC unroll 6
                    for (int b = 0; b < THEIRS; b++) {
                        const Vec x = NAMED(load)(theirs[b] + k * sizeof(Vec), F64);
#pragma GCC unroll 4
                        for (int a = 0; a < OURS; a++) sums[a * THEIRS + b] += ours[a][k] * x;
                    }
                double totals[OURS * THEIRS];
#pragma GCC unroll 24
                for (int c = 0; c < OURS * THEIRS; c++) totals[c] = NAMED(lane_total)(sums[c]);
                for (int a = 0; a < OURS; a++)
                    for (int b = GREATER(i + a - j, 0); b < LESSER(THEIRS, width - j); b++) {
                        double total = totals[a * THEIRS + b];
                        for (Size r = whole * LANES; r < height; r++)
                            total += ours[a][whole][r % LANES] * number(theirs[b] + 8 * r, F64);
                        add(at(&p->out, i + a, j + b), total);
                    }
            }
        }
    }
    for (Size i = 0; i < width; i++)
        for (Size j = 0; j < i; j++) memcpy(at(&p->out, i, j), at(&p->out, j, i), 8);
    return DONE;
}
