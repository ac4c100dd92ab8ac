/* The pass over a dense matrix.
 *
 * A tile of DEPTH by 2 registers is converted and shifted once, and then serves every sum. With
 * two running sums and one weight, it fills AVX2's 16 registers, or most of AVX-512's 32. Zero
 * weights get no shortcut, so that a NaN or an infinity always shows. */
#define DEPTH (LANES == 8 ? 12 : 6)
#define BAND_BYTES 20000    /* weights that stay in L1 while columns stream past */
#define CACHED_BYTES 262144 /* sums that stay in L2 while rows stream past */

/* Compilers convert short integers one by one. Added to the bits of 1.5 * 2^52, whose last place
 * is worth 1, they all become exact doubles at once. A Boolean keeps the bits of 1.0, or none. */
TARGET INLINE Vec NAMED(load)(const char *from, Type type) {
    switch (type) {
#define X(name, ctype, letters) \
    case name: { \
        typedef ctype Loose __attribute__((aligned(1), may_alias)); \
        const Loose *x = (const Loose *)from; \
        if (name == F64 || name == F32 || name == I64) return (Vec){EACH(x)}; \
        if (name == BOOL) return (Vec)(((Bits){EACH(x)} > 0) & (Bits)(1 - (Vec){0})); \
        return (Vec)((Bits){EACH(x)} + 0x4338000000000000) - 0x1.8p52; \
    }
        TYPES(X)
#undef X
    default: return (Vec){0};
    }
}

/* The shift comes before the square: a mean of 1e9 would otherwise leave no digit of a variance. */
TARGET INLINE Vec NAMED(shift)(Vec x, Vec origin, Vec fill, int filling) {
    if (filling) x = (Vec)(((Bits)x & (x == x)) | ((Bits)fill & (x != x)));
    return x - origin;
}

/* Row-major tiles have one weight to a register, column-major ones a weight to a lane. */
TARGET INLINE void NAMED(weigh)(Vec *sums, Vec z[DEPTH][2], const double *w, int by_column) {
    Vec a = sums[0], b = sums[1];
#pragma GCC unroll 12
    for (int k = 0; k < DEPTH; k++) {
        Vec factor = by_column ? ((const Vec *)w)[k] : w[k] - (Vec){0};
        a += factor * z[k][0];
        b += factor * z[k][1];
    }
    sums[0] = a;
    sums[1] = b;
}

TARGET INLINE void NAMED(add_tile)(Vec *sums, Vec z[DEPTH][2], const double *w, Size n_linear,
                                   int squares, int by_column) {
    for (Size s = 0; s < n_linear; s++, sums += 2, w += by_column ? DEPTH * LANES : DEPTH)
        NAMED(weigh)(sums, z, w, by_column);
    if (!squares) return;
#pragma GCC unroll 12
    for (int k = 0; k < DEPTH; k++) z[k][0] *= z[k][0], z[k][1] *= z[k][1];
    NAMED(weigh)(sums, z, w, by_column);
}

/* A tile at an edge, or with gaps in memory, value by value. It is zero outside the matrix. */
TARGET __attribute__((noinline)) static void
NAMED(add_ragged)(const Pass *p, Vec *sums, const double *w, Size top, Size left, int by_column) {
    Vec z[DEPTH][2] = {0};
    Size height = LESSER(p->linear.width - top, by_column ? DEPTH * LANES : DEPTH);
    Size width = LESSER(p->out.width - left, by_column ? 2 : 2 * LANES);
    for (Size i = 0; i < height; i++) {
        const char *row = at(&p->x, picked(&p->picks, top + i), left);
        for (Size j = 0; j < width; j++) {
            double value = shifted(p, number(row + j * p->x.across, p->x.type), left + j);
            if (by_column) z[i / LANES][j][i % LANES] = value;
            else z[i][j / LANES][j % LANES] = value;
        }
    }
    NAMED(add_tile)(sums, z, w, p->linear.length, p->square.data != NULL, by_column);
}

/* Row-major: DEPTH rows at a time, across a strip of columns whose sums stay in the cache. */
TARGET INLINE Status NAMED(across)(const Pass *p, Type type, Size size, int filling) {
    enum { WIDE = 2 * LANES };
    const Size n = p->linear.width, n_sums = p->out.length, n_linear = p->linear.length;
    const int squares = n_sums > n_linear;
    Size tiles = (p->out.width + WIDE - 1) / WIDE;
    Size strips = 1 + tiles / GREATER(CACHED_BYTES / (8 * WIDE * (n_sums + 1)), 32);
    tiles = (tiles + strips - 1) / strips;
    void *block;
    Vec *sums = scratch(8 * (tiles * WIDE * (n_sums + 2) + DEPTH * n_sums), &block);
    if (!sums) return NO_MEMORY;
    Vec *origin = sums + 2 * tiles * n_sums, *fill = origin + 2 * tiles;
    double *w = (double *)(fill + 2 * tiles);

    for (Size left = 0; left < p->out.width; left += tiles * WIDE) {
        Size width = LESSER(tiles * WIDE, p->out.width - left);
        memset(sums, 0, 8 * tiles * WIDE * n_sums);
        for (Size j = 0; j < width; j++) {
            origin[j / LANES][j % LANES] = entry(&p->origin, left + j);
            fill[j / LANES][j % LANES] = entry(&p->fill, left + j);
        }
        for (Size top = 0; top < n; top += DEPTH) {
            const char *row[DEPTH], *next[DEPTH]; /* past the end, the last row again with no weight */
            for (int k = 0; k < DEPTH; k++) {
                row[k] = at(&p->x, picked(&p->picks, LESSER(top + k, n - 1)), left);
                next[k] = at(&p->x, picked(&p->picks, LESSER(top + DEPTH + k, n - 1)), left);
                for (Size s = 0; s < n_sums; s++)
                    w[s * DEPTH + k] = top + k < n ? weight(p, s, top + k) : 0;
            }
            Size t = 0, whole = p->x.across == size ? width / WIDE : 0;
            for (; t < whole; t++) {
                Vec z[DEPTH][2];
#pragma GCC unroll 24
                for (int k = 0; k < 2 * DEPTH; k++) {
                    Size j = 2 * t + k % 2;
                    if (k % 2 == 0 || LANES * size == 64) FETCH(next[k / 2] + j * LANES * size);
                    Vec x = NAMED(load)(row[k / 2] + j * LANES * size, type);
                    z[k / 2][k % 2] = NAMED(shift)(x, origin[j], fill[j], filling);
                }
                NAMED(add_tile)(sums + 2 * t * n_sums, z, w, n_linear, squares, 0);
            }
            for (; t * WIDE < width; t++)
                NAMED(add_ragged)(p, sums + 2 * t * n_sums, w, top, left + t * WIDE, 0);
        }
        for (Size s = 0; s < n_sums; s++)
            for (size_t j = 0; j < (size_t)width; j++)
                add(at(&p->out, s, left + j), ((double *)sums)[(j / WIDE * n_sums + s) * WIDE + j % WIDE]);
    }
    free(block);
    return DONE;
}

/* Column-major: two columns at a time, down a band of rows whose weights stay in the cache. */
TARGET INLINE Status NAMED(down)(const Pass *p, Type type, Size size, int filling) {
    enum { TALL = DEPTH * LANES };
    const Size n = p->linear.width, n_sums = p->out.length, n_linear = p->linear.length;
    const int squares = n_sums > n_linear;
    Size tiles = LESSER(GREATER(BAND_BYTES / (8 * TALL * n_sums), 16), (n + TALL - 1) / TALL);
    void *block;
    Vec *sums = scratch(8 * n_sums * (2 * LANES + tiles * TALL), &block);
    if (!sums) return NO_MEMORY;
    double *w = (double *)(sums + 2 * n_sums);

    for (Size top = 0; top < n; top += tiles * TALL) {
        Size height = LESSER(tiles * TALL, n - top);
        for (Size s = 0; s < n_sums; s++)
            for (Size i = 0; i < tiles * TALL; i++)
                w[(i / TALL * n_sums + s) * TALL + i % TALL] = i < height ? weight(p, s, top + i) : 0;
        for (Size left = 0; left < p->out.width; left += 2) {
            const char *column[2], *next[2]; /* past the end, the last column again */
            Vec origin[2], fill[2];
            for (int c = 0; c < 2; c++) {
                Size j = LESSER(left + c, p->out.width - 1);
                column[c] = at(&p->x, picked(&p->picks, top), j);
                next[c] = at(&p->x, picked(&p->picks, top), LESSER(j + 2, p->out.width - 1));
                origin[c] = entry(&p->origin, j) - (Vec){0};
                fill[c] = entry(&p->fill, j) - (Vec){0};
            }
            for (Size s = 0; s < 2 * n_sums; s++) sums[s] = (Vec){0};
            Size t = 0, whole = p->x.step == size && !p->picks.data ? height / TALL : 0;
            for (; t < whole; t++) {
                Vec z[DEPTH][2];
#pragma GCC unroll 24
                for (int k = 0; k < 2 * DEPTH; k++) {
                    Size offset = (t * DEPTH + k / 2) * LANES * size;
                    if (k / 2 * LANES * size % 64 == 0) FETCH(next[k % 2] + offset);
                    Vec x = NAMED(load)(column[k % 2] + offset, type);
                    z[k / 2][k % 2] = NAMED(shift)(x, origin[k % 2], fill[k % 2], filling);
                }
                NAMED(add_tile)(sums, z, w + t * TALL * n_sums, n_linear, squares, 1);
            }
            for (; t * TALL < height; t++)
                NAMED(add_ragged)(p, sums, w + t * TALL * n_sums, top + t * TALL, left, 1);
            for (Size s = 0; s < n_sums; s++)
                for (int c = 0; c < 2 && left + c < p->out.width; c++) {
                    double total = 0;
                    for (int l = 0; l < LANES; l++) total += sums[2 * s + c][l];
                    add(at(&p->out, s, left + c), total);
                }
        }
    }
    free(block);
    return DONE;
}

#define LOOP(type, size, filling) \
    (by_column ? NAMED(down)(p, type, size, filling) : NAMED(across)(p, type, size, filling))

/* Booleans have a function of their own. Inlined among the other types, they slow those loops. */
TARGET __attribute__((noinline)) static Status NAMED(dense_boolean)(const Pass *p, int by_column) {
    return LOOP(BOOL, 1, 0);
}

TARGET static Status NAMED(dense)(const Pass *p, int by_column) {
    if (!p->out.length || !p->out.width || !p->linear.width) return DONE;
    if (p->x.type == BOOL) return NAMED(dense_boolean)(p, by_column);
#define X(name, ctype, letters) \
    if (name != BOOL && p->x.type == name) \
        return name <= F32 && p->fill.data ? LOOP(name, sizeof(ctype), 1) : LOOP(name, sizeof(ctype), 0);
    TYPES(X)
#undef X
    return MISMATCH;
}
