/* Sums of vectors by cell: each row adds its values, times a share, to a few scattered cells.
 *
 * The vectors go eight at a time. Their sums are kept apart from `out`, with one cache line for
 * each cell, so that a row's visit to a cell is one or two aligned additions.
 */
#define LINE 8 /* doubles */

/* `count` vectors from number `first` on, in so many `registers`. */
TARGET INLINE Status NAMED(add_lines)(const Pass p, const Array cells, const Array shares, Vec *sums,
                                      Size first, int count, int registers) {
    const char *from[LINE]; /* past the end, the last vector again */
    for (int k = 0; k < LINE; k++) from[k] = at(&p.x, picked(&p.picks, first + LESSER(k, count - 1)), 0);
    memset(sums, 0, p.out.width * registers * sizeof(Vec));
    for (Size i = 0; i < cells.width; i++) {
        Vec values[LINE / LANES] = {0};
#pragma GCC unroll 8
        for (int k = 0; k < registers * LANES; k++)
            values[k / LANES][k % LANES] = number(from[k] + i * p.x.across, F64);
        for (Size e = 0; e < cells.length; e++) {
            const uint64_t cell = cell_at(&cells, e, i);
            if (cell >= (uint64_t)p.out.width) return BAD_INDEX;
            const double share = number(at(&shares, e, i), F64);
#pragma GCC unroll 4
            for (int r = 0; r < registers; r++) sums[cell * registers + r] += share * values[r];
        }
    }
    for (Size cell = 0; cell < p.out.width; cell++)
        for (int k = 0; k < count; k++)
            add(at(&p.out, first + k, cell), ((double *)(sums + cell * registers))[k]);
    return DONE;
}

TARGET static Status NAMED(by_cell)(const Pass *p, const Array *cells, const Array *shares) {
    void *memory;
    Vec *sums = scratch(p->out.width * LINE * sizeof(double), &memory);
    Status status = sums ? DONE : NO_MEMORY;
    for (Size first = 0; status == DONE && first < p->out.length; first += LINE) {
        const int count = LESSER(LINE, p->out.length - first);
        if (count <= LANES) status = NAMED(add_lines)(*p, *cells, *shares, sums, first, count, 1);
        else status = NAMED(add_lines)(*p, *cells, *shares, sums, first, count, LINE / LANES);
    }
    free(memory);
    return status;
}
