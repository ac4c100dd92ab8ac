/* The loops that use vector registers. _kernel.c includes this once for each instruction set,
 * with LANES doubles to a register, EACH to list that many elements, the attribute TARGET, and
 * NAMED to tell the copies apart.
 *
 * The INLINE functions take constants, such as the element type, and the compiler makes a loop
 * without branches for each.
 */
#define Vec NAMED(Vec)
#define Bits NAMED(Bits)
typedef double Vec __attribute__((vector_size(8 * LANES)));
typedef int64_t Bits __attribute__((vector_size(8 * LANES)));

/* ---- Dense ----
 * A tile of DEPTH by 2 registers is converted and shifted once, and then serves every sum. With
 * two running sums and one weight, it fills AVX2's 16 registers, or most of AVX-512's 32. Zero
 * weights get no shortcut, so that a NaN or an infinity always shows. */
#define DEPTH (LANES == 8 ? 12 : 6)
#define FETCH(address) __builtin_prefetch(address, 0, 1) /* for the next tiles, sparing L1 */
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

/* ---- Packed genotypes ----
 * Nothing is decoded. For each byte position, a table holds what each of the 81 bytes without a
 * missing call adds to the sums, one sum to a lane. A variant costs one look-up for four samples. */

/* `w` has the four samples' weights, and `two` is 2, or 4 in the squares' lane. */
TARGET INLINE void NAMED(tabulate)(Vec *table, const Vec *w, Vec two) {
    const Vec values[3] = {two, 1 - (Vec){0}, {0}};
    Vec low[9];
#pragma GCC unroll 9
    for (int a = 0; a < 9; a++) low[a] = w[0] * values[a % 3] + w[1] * values[a / 3];
#pragma GCC unroll 9
    for (int b = 0; b < 9; b++) {
        Vec high = w[2] * values[b % 3] + w[3] * values[b / 3];
#pragma GCC unroll 9
        for (int a = 0; a < 9; a++) table[9 * b + a] = low[a] + high;
    }
}

/* Add a patch to the sums from number `first` on that fit in a register. Eight tables at a time
 * stay in L1 while they serve all the variants. */
TARGET INLINE void NAMED(add_patch)(const Pass *p, const Patch *patch, Size first, Vec *sums) {
    Vec w[32 * PATCH_WORDS], tables[8][81], squared = {0}; /* 1 in the squares' lane */
    memset(w, 0, sizeof w);
    for (Size s = first; s < LESSER(first + LANES, p->out.length); s++) {
        if (s == p->linear.length) squared[s - first] = 1;
        for (Size i = 0; i < 4 * patch->n_bytes; i++) w[i][s - first] = weight(p, s, 4 * patch->start + i);
    }
    const Size n_variants = patch->n_variants;
    for (Size q = 0; 8 * q < patch->n_bytes; q++) {
        for (int b = 0; b < 8; b++) NAMED(tabulate)(tables[b], w + 32 * q + 4 * b, 2 + 2 * squared);
        for (Size j = 0; j < n_variants; j++) {
            const uint8_t *bytes = (const uint8_t *)&patch->digits[q][j];
#define FOUND(b) tables[b][bytes[PY_LITTLE_ENDIAN ? b : 7 - b]]
            sums[j] += ((FOUND(0) + FOUND(1)) + (FOUND(2) + FOUND(3))) +
                       ((FOUND(4) + FOUND(5)) + (FOUND(6) + FOUND(7)));
        }
    }
    for (Size k = 0; k < patch->n_gaps; k++) {
        const Size j = patch->gaps[k].variant;
        const double fill = patch->variants[j].fill, nearest = patch->variants[j].nearest;
        sums[j] += w[patch->gaps[k].sample] * ((fill - nearest) * (1 + squared * (fill + nearest - 1)));
    }
}

TARGET static Status NAMED(packed)(const Pass *p) {
    const Size n_sums = p->out.length, groups = (n_sums + LANES - 1) / LANES;
    void *block;
    Vec *sums = scratch(sizeof(Vec) * groups * PATCH_VARIANTS + sizeof(Patch), &block);
    if (!sums) return NO_MEMORY;
    Patch *patch = (Patch *)(sums + groups * PATCH_VARIANTS);
    for (Size left = 0; left < p->out.width; left += PATCH_VARIANTS) {
        const Size width = choose_variants(p, patch, left);
        memset(sums, 0, sizeof(Vec) * groups * width);
        for (Size start = 0; start < p->x.width; start += 8 * PATCH_WORDS) {
            read_patch(p, patch, start);
            for (Size g = 0; g < groups; g++) NAMED(add_patch)(p, patch, g * LANES, sums + g * width);
        }
        for (Size s = 0; s < n_sums; s++)
            for (Size j = 0; j < width; j++)
                add(at(&p->out, s, left + j), sums[s / LANES * width + j][s % LANES]);
    }
    free(block);
    return DONE;
}

TARGET static Status NAMED(count)(const Pass *p) {
    const Size n_bytes = p->x.width;
    for (Size j = 0; j < p->out.width; j++) {
        const char *bytes = at(&p->x, picked(&p->picks, j), 0);
        Size alleles = 0, missing = 0;
        for (Size b = 0; b < n_bytes; b += 8) {
            uint64_t word = word_at(bytes, b, n_bytes), wanted = word_at(p->wanted.data, b, n_bytes);
            uint64_t some = ~word & wanted, high_clear = ~(word >> 1) & wanted;
            alleles += __builtin_popcountll(some | (some & high_clear) << 1);
            missing += __builtin_popcountll(word & high_clear);
        }
        add(at(&p->out, 0, j), alleles);
        add(at(&p->out, 1, j), missing);
    }
    return DONE;
}

#undef Vec
#undef Bits
#undef LANES
#undef EACH
#undef TARGET
#undef NAMED
