/* The pass over a dense matrix. _vector_loops.h includes this twice: with `Real` as double, and as
 * float for rough passes over float32 values. `Whole` is an integer of its size, and TYPED tells the
 * copies apart.
 *
 * A tile of DEPTH by 2 registers is converted and shifted once, and then serves every sum. With
 * its running sums and weights, it fills AVX2's 16 registers, or AVX-512's 32. Zero weights get no
 * shortcut, so that a NaN or an infinity always shows. */
#define SLOTS (int)(8 * LANES / sizeof(Real))
#define Reals TYPED(Reals)
#define Masks TYPED(Masks)
typedef Real Reals __attribute__((vector_size(8 * LANES)));
typedef Whole Masks __attribute__((vector_size(8 * LANES)));

#define DEPTH (LANES == 8 ? 10 : 4)
#define AT_ONCE (LANES == 8 ? 4 : 3) /* sums: so many chains of additions hide their latency */
#define BAND_BYTES 20000    /* weights that stay in L1 while columns stream past */
#define CACHED_BYTES 262144 /* sums that stay in L2 while rows stream past */
#define SINGLE_ROWS 2560    /* that are added up in floats: the error is then below 2^-12 */

/* Compilers convert short integers one by one. Added to the bits of 1.5 * 2^52, whose last place
 * is worth 1, they all become exact doubles at once. A Boolean keeps the bits of 1.0, or none. */
TARGET INLINE Reals TYPED(load)(const char *from, Type type) {
#ifdef SINGLE
    Reals x;
    return memcpy(&x, from, sizeof x), x;
#else
    switch (type) {
#define X(name, ctype, letters) \
    case name: { \
        typedef ctype Loose __attribute__((aligned(1), may_alias)); \
        const Loose *x = (const Loose *)from; \
        if (name == F64 || name == F32 || name == I64) return (Reals){EACH(x)}; \
        if (name == BOOL) return (Reals)(((Masks){EACH(x)} > 0) & (Masks)(1 - (Reals){0})); \
        return (Reals)((Masks){EACH(x)} + 0x4338000000000000) - 0x1.8p52; \
    }
        TYPES(X)
#undef X
    default: return (Reals){0};
    }
#endif
}

/* The shift comes before the square: a mean of 1e9 would otherwise leave no digit of a variance. */
TARGET INLINE Reals TYPED(shift)(Reals x, Reals origin, Reals fill, int filling) {
    if (filling) x = (Reals)(((Masks)x & (x == x)) | ((Masks)fill & (x != x)));
    return x - origin;
}

/* Row-major tiles have one weight to a register, column-major ones a weight to a lane. */
TARGET INLINE void TYPED(weigh)(Reals *sums, Reals z[DEPTH][2], const Real *w, int count, int by_column) {
    Reals running[2 * AT_ONCE];
#pragma GCC unroll 8
    for (int c = 0; c < 2 * count; c++) running[c] = sums[c];
#pragma GCC unroll 12
    for (int k = 0; k < DEPTH; k++)
#pragma GCC unroll 4
        for (int s = 0; s < count; s++) {
            Reals factor = by_column ? ((const Reals *)w)[s * DEPTH + k] : w[s * DEPTH + k] - (Reals){0};
            running[2 * s] += factor * z[k][0];
            running[2 * s + 1] += factor * z[k][1];
        }
#pragma GCC unroll 8
    for (int c = 0; c < 2 * count; c++) sums[c] = running[c];
}

TARGET INLINE void TYPED(weigh_all)(Reals *sums, Reals z[DEPTH][2], const Real *w, Size left, int by_column) {
    const int each = by_column ? DEPTH * SLOTS : DEPTH;
#define WEIGH(count) \
    (TYPED(weigh)(sums, z, w, count, by_column), left -= count, sums += 2 * count, w += count * each)
    while (left >= AT_ONCE) WEIGH(AT_ONCE);
    if (left >= 2) WEIGH(2);
    if (left) WEIGH(1);
}

TARGET INLINE void TYPED(add_tile)(Reals *sums, Reals z[DEPTH][2], const Real *w, Size n_linear,
                                   Size n_squares, int by_column) {
    TYPED(weigh_all)(sums, z, w, n_linear, by_column);
    if (!n_squares) return;
#pragma GCC unroll 12
    for (int k = 0; k < DEPTH; k++) z[k][0] *= z[k][0], z[k][1] *= z[k][1];
    sums += 2 * n_linear, w += n_linear * (by_column ? DEPTH * SLOTS : DEPTH);
    for (; n_squares; n_squares--, sums += 2, w += by_column ? DEPTH * SLOTS : DEPTH)
        TYPED(weigh)(sums, z, w, 1, by_column);
}

/* A tile at an edge, or with gaps in memory, value by value. It is zero outside the matrix. */
TARGET __attribute__((noinline)) static void
TYPED(add_ragged)(const Pass *p, Reals *sums, const Real *w, Size top, Size left, int by_column) {
    Reals z[DEPTH][2] = {0};
    Size height = LESSER(p->linear.width - top, by_column ? DEPTH * SLOTS : DEPTH);
    Size width = LESSER(p->out.width - left, by_column ? 2 : 2 * SLOTS);
    for (Size i = 0; i < height; i++) {
        const char *row = at(&p->x, picked(&p->picks, top + i), left);
        for (Size j = 0; j < width; j++) {
            double value = shifted(p, number(row + j * p->x.across, p->x.type), left + j);
            if (by_column) z[i / SLOTS][j][i % SLOTS] = value;
            else z[i][j / SLOTS][j % SLOTS] = value;
        }
    }
    TYPED(add_tile)(sums, z, w, p->linear.length, p->square.length, by_column);
}

/* Row-major: DEPTH rows at a time, across a strip of columns whose sums stay in the cache. */
TARGET INLINE Status TYPED(across)(const Pass *p, Type type, Size size, int filling) {
    enum { WIDE = 2 * SLOTS };
    const Size n = p->linear.width, n_sums = p->out.length, n_linear = p->linear.length;
    const Size n_squares = n_sums - n_linear;
    Size tiles = (p->out.width + WIDE - 1) / WIDE;
    Size strips = 1 + tiles / GREATER(CACHED_BYTES / ((Size)sizeof(Real) * WIDE * (n_sums + 1)), 32);
    tiles = (tiles + strips - 1) / strips;
    void *block;
    Reals *sums = scratch(sizeof(Real) * (tiles * WIDE * (n_sums + 2) + DEPTH * n_sums), &block);
    if (!sums) return NO_MEMORY;
    Reals *origin = sums + 2 * tiles * n_sums, *fill = origin + 2 * tiles;
    Real *w = (Real *)(fill + 2 * tiles);
    memset(sums, 0, sizeof(Real) * tiles * WIDE * n_sums);

    for (Size left = 0; left < p->out.width; left += tiles * WIDE) {
        Size width = LESSER(tiles * WIDE, p->out.width - left);
        for (Size j = 0; j < width; j++) {
            origin[j / SLOTS][j % SLOTS] = entry(&p->origin, left + j);
            fill[j / SLOTS][j % SLOTS] = entry(&p->fill, left + j);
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
                Reals z[DEPTH][2];
#pragma GCC unroll 24
                for (int k = 0; k < 2 * DEPTH; k++) {
                    Size j = 2 * t + k % 2;
                    if (k % 2 == 0 || SLOTS * size == 64) __builtin_prefetch(next[k / 2] + j * SLOTS * size);
                    Reals x = TYPED(load)(row[k / 2] + j * SLOTS * size, type);
                    z[k / 2][k % 2] = TYPED(shift)(x, origin[j], fill[j], filling);
                }
                TYPED(add_tile)(sums + 2 * t * n_sums, z, w, n_linear, n_squares, 0);
            }
            for (; t * WIDE < width; t++)
                TYPED(add_ragged)(p, sums + 2 * t * n_sums, w, top, left + t * WIDE, 0);
            if (top + DEPTH < n && (sizeof(Real) == 8 || (top + DEPTH) % SINGLE_ROWS)) continue;
            for (Size s = 0; s < n_sums; s++)
                for (size_t j = 0; j < (size_t)width; j++)
                    add(at(&p->out, s, left + j), ((Real *)sums)[(j / WIDE * n_sums + s) * WIDE + j % WIDE]);
            memset(sums, 0, sizeof(Real) * tiles * WIDE * n_sums);
        }
    }
    free(block);
    return DONE;
}

/* Column-major: two columns at a time, down a band of rows whose weights stay in the cache. */
TARGET INLINE Status TYPED(down)(const Pass *p, Type type, Size size, int filling) {
    enum { TALL = DEPTH * SLOTS };
    const Size n = p->linear.width, n_sums = p->out.length, n_linear = p->linear.length;
    const Size n_squares = n_sums - n_linear;
    Size tiles = LESSER(GREATER(BAND_BYTES / ((Size)sizeof(Real) * TALL * n_sums), 16), (n + TALL - 1) / TALL);
    void *block;
    Reals *sums = scratch(sizeof(Real) * n_sums * (2 * SLOTS + tiles * TALL), &block);
    if (!sums) return NO_MEMORY;
    Real *w = (Real *)(sums + 2 * n_sums);

    for (Size top = 0; top < n; top += tiles * TALL) {
        Size height = LESSER(tiles * TALL, n - top);
        for (Size s = 0; s < n_sums; s++)
            for (Size i = 0; i < tiles * TALL; i++)
                w[(i / TALL * n_sums + s) * TALL + i % TALL] = i < height ? weight(p, s, top + i) : 0;
        for (Size left = 0; left < p->out.width; left += 2) {
            const char *column[2], *next[2]; /* past the end, the last column again */
            Reals origin[2], fill[2];
            for (int c = 0; c < 2; c++) {
                Size j = LESSER(left + c, p->out.width - 1);
                column[c] = at(&p->x, picked(&p->picks, top), j);
                next[c] = at(&p->x, picked(&p->picks, top), LESSER(j + 2, p->out.width - 1));
                origin[c] = (Real)entry(&p->origin, j) - (Reals){0};
                fill[c] = (Real)entry(&p->fill, j) - (Reals){0};
            }
            for (Size s = 0; s < 2 * n_sums; s++) sums[s] = (Reals){0};
            Size t = 0, whole = p->x.step == size && !p->picks.data ? height / TALL : 0;
            for (; t < whole; t++) {
                Reals z[DEPTH][2];
#pragma GCC unroll 24
                for (int k = 0; k < 2 * DEPTH; k++) {
                    Size offset = (t * DEPTH + k / 2) * SLOTS * size;
                    if (k / 2 * SLOTS * size % 64 == 0) FETCH(next[k % 2] + offset);
                    Reals x = TYPED(load)(column[k % 2] + offset, type);
                    z[k / 2][k % 2] = TYPED(shift)(x, origin[k % 2], fill[k % 2], filling);
                }
                TYPED(add_tile)(sums, z, w + t * TALL * n_sums, n_linear, n_squares, 1);
            }
            for (; t * TALL < height; t++)
                TYPED(add_ragged)(p, sums, w + t * TALL * n_sums, top + t * TALL, left, 1);
            for (Size s = 0; s < n_sums; s++)
                for (int c = 0; c < 2 && left + c < p->out.width; c++) {
                    double total = 0;
                    for (int l = 0; l < SLOTS; l++) total += sums[2 * s + c][l];
                    add(at(&p->out, s, left + c), total);
                }
        }
    }
    free(block);
    return DONE;
}

#define LOOP(type, size, filling) \
    (by_column ? TYPED(down)(p, type, size, filling) : TYPED(across)(p, type, size, filling))

#ifdef SINGLE
TARGET static Status TYPED(dense)(const Pass *p, int by_column) {
    if (!p->out.length || !p->out.width || !p->linear.width) return DONE;
    return p->fill.data ? LOOP(F32, 4, 1) : LOOP(F32, 4, 0);
}
#else
/* Booleans have a function of their own. Inlined among the other types, they slow those loops. */
TARGET __attribute__((noinline)) static Status TYPED(dense_boolean)(const Pass *p, int by_column) {
    return LOOP(BOOL, 1, 0);
}

TARGET static Status TYPED(dense)(const Pass *p, int by_column) {
    if (!p->out.length || !p->out.width || !p->linear.width) return DONE;
    if (p->x.type == BOOL) return TYPED(dense_boolean)(p, by_column);
#define X(name, ctype, letters) \
    if (name != BOOL && p->x.type == name) \
        return name <= F32 && p->fill.data ? LOOP(name, sizeof(ctype), 1) : LOOP(name, sizeof(ctype), 0);
    TYPES(X)
#undef X
    return MISMATCH;
}
#endif

#undef Real
#undef Whole
#undef TYPED
