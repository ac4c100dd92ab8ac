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
 * two running sums and one weight, it fills AVX2's sixteen registers. Zero weights get no
 * shortcut, so that a NaN or an infinity always shows. */
#define DEPTH 6
#define BAND_BYTES 20000    /* weights that stay in L1 while columns stream past */
#define CACHED_BYTES 262144 /* sums that stay in L2 while rows stream past */

/* Compilers convert short integers one by one. Added to the bits of 1.5 * 2^52, whose last place
 * is worth 1, they all become exact doubles at once. */
TARGET INLINE Vec NAMED(load)(const char *from, Type type) {
    switch (type) {
#define X(name, ctype, letters) \
    case name: { \
        typedef ctype Loose __attribute__((aligned(1), may_alias)); \
        const Loose *x = (const Loose *)from; \
        if (name == F64 || name == F32 || name == I64) return (Vec){EACH(x)}; \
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
#pragma GCC unroll 6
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
#pragma GCC unroll 6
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
            const char *row[DEPTH]; /* past the end, the last row again with no weight */
            for (int k = 0; k < DEPTH; k++) {
                row[k] = at(&p->x, picked(&p->picks, LESSER(top + k, n - 1)), left);
                for (Size s = 0; s < n_sums; s++)
                    w[s * DEPTH + k] = top + k < n ? weight(p, s, top + k) : 0;
            }
            Size t = 0, whole = p->x.across == size ? width / WIDE : 0;
            for (; t < whole; t++) {
                Vec z[DEPTH][2];
#pragma GCC unroll 12
                for (int k = 0; k < 2 * DEPTH; k++) {
                    Size j = 2 * t + k % 2;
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
#pragma GCC unroll 12
                for (int k = 0; k < 2 * DEPTH; k++) {
                    Size offset = (t * DEPTH + k / 2) * LANES * size;
                    if (k / 2 * LANES * size % 64 == 0) __builtin_prefetch(next[k % 2] + offset, 0, 2);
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

TARGET static Status NAMED(dense)(const Pass *p, int by_column) {
    if (!p->out.length || !p->out.width || !p->linear.width) return DONE;
#define LOOP(type, size, filling) \
    (by_column ? NAMED(down)(p, type, size, filling) : NAMED(across)(p, type, size, filling))
#define X(name, ctype, letters) \
    if (p->x.type == name) \
        return name <= F32 && p->fill.data ? LOOP(name, sizeof(ctype), 1) : LOOP(name, sizeof(ctype), 0);
    TYPES(X)
#undef X
    return MISMATCH;
}

/* ---- Packed genotypes ----
 * Nothing is decoded. For each byte position, a table holds what each byte adds to a few sums,
 * one sum to a lane, so a variant costs one look-up for four samples. */
#define POSITIONS 32 /* bytes of each variant in one step; their tables stay in L2 */
#define ENTRIES 257  /* one to spare, or the same byte of every table would share a cache set */
#define BAND 1024    /* variants that use the tables before the next ones are made */

/* Only the 81 bytes without a missing call. `values` is 2, 1 and 0, squared in the squares' lane. */
TARGET INLINE void NAMED(tabulate)(Vec *table, const Vec *w, Vec values[3][2], int regs) {
    const int codes[3] = {0, 2, 3};
    for (int r = 0; r < regs; r++) {
        Vec low[9], high[9];
#pragma GCC unroll 9
        for (int a = 0; a < 9; a++) {
            low[a] = w[r] * values[a % 3][r] + w[regs + r] * values[a / 3][r];
            high[a] = w[2 * regs + r] * values[a % 3][r] + w[3 * regs + r] * values[a / 3][r];
        }
        for (int b = 0; b < 9; b++) {
            Vec *part = table + 16 * (codes[b % 3] + 4 * codes[b / 3]) * regs + r;
#pragma GCC unroll 9
            for (int a = 0; a < 9; a++) part[(codes[a % 3] + 4 * codes[a / 3]) * regs] = low[a] + high[b];
        }
    }
}

/* The sums from number `first` on that fit in `regs` registers.
 *
 * A missing call is looked up as the genotype nearest its fill, and the remainder is added call
 * by call. So a constant variant's sums are exact multiples of the weights' sum, missing calls
 * or not, and genotype.py can shift them to exactly zero. */
TARGET INLINE Status NAMED(look_up)(const Pass *p, Size first, int regs) {
    const Size n_sums = LESSER(regs * LANES, p->out.length - first), n_bytes = p->x.width;
    void *block;
    Vec *tables = scratch(sizeof(Vec) * regs * (POSITIONS * (ENTRIES + 4) + BAND), &block);
    if (!tables) return NO_MEMORY;
    Vec *w = tables + regs * POSITIONS * ENTRIES, *sums = w + regs * POSITIONS * 4;
    Vec squared[2] = {0}, values[3][2]; /* 1 in the squares' lane */
    Size lane = p->linear.length - first;
    if (lane < n_sums) squared[lane / LANES][lane % LANES] = 1;
    for (int r = 0; r < 2; r++)
        values[0][r] = 2 + 2 * squared[r], values[1][r] = 1 - (Vec){0}, values[2][r] = (Vec){0};
    struct { const char *bytes; double fill, nearest; uint64_t recode; } band[BAND];

    for (Size left = 0; left < p->out.width; left += BAND) {
        Size width = LESSER(BAND, p->out.width - left);
        memset(sums, 0, sizeof(Vec) * regs * width);
        for (Size j = 0; j < width; j++) {
            double fill = p->fill.data ? entry(&p->fill, left + j) : NAN;
            int nearest = (fill > 0.5) + (fill > 1.5);
            band[j].bytes = at(&p->x, picked(&p->picks, left + j), 0);
            band[j].fill = fill, band[j].nearest = nearest;
            band[j].recode = (int[]){2, 3, 1}[nearest]; /* 01 xor this is the nearest one's code */
        }
        for (Size start = 0; start < n_bytes; start += POSITIONS) {
            const int words = (LESSER(POSITIONS, n_bytes - start) + 7) / 8;
            uint64_t wanted[POSITIONS / 8];
            for (int q = 0; q < words; q++) wanted[q] = word_at(p->wanted.data, start + 8 * q, n_bytes);
            memset(w, 0, sizeof(Vec) * regs * POSITIONS * 4);
            for (Size s = 0; s < n_sums; s++)
                for (Size i = 0; i < 4 * LESSER(POSITIONS, n_bytes - start); i++)
                    w[i * regs + s / LANES][s % LANES] = weight(p, first + s, 4 * start + i);
            for (int b = 0; b < 8 * words; b++)
                NAMED(tabulate)(tables + b * ENTRIES * regs, w + 4 * b * regs, values, regs);

            for (Size j = 0; j < width; j++) {
                /* Variants lie a page or more apart, where the processor does not fetch ahead. */
                __builtin_prefetch(band[LESSER(j + 16, width - 1)].bytes + LESSER(start + POSITIONS, n_bytes) - 1);
                Vec even[2] = {0}, odd[2] = {0};
                uint64_t gaps[POSITIONS / 16] = {0};
                for (int q = 0; q < words; q++) {
                    uint64_t word = word_at(band[j].bytes, start + 8 * q, n_bytes);
                    uint64_t missing = word & ~(word >> 1) & LOW_BITS;
                    word ^= missing * band[j].recode;
                    gaps[q / 2] |= (missing & wanted[q]) << q % 2;
#pragma GCC unroll 8
                    for (int b = 0; b < 8; b++) {
                        const Vec *found = tables + ((8 * q + b) * ENTRIES + (word >> 8 * b & 255)) * regs;
                        for (int r = 0; r < regs; r++) (b % 2 ? odd : even)[r] += found[r];
                    }
                }
                for (int h = 0; h < POSITIONS / 16; h++)
                    for (uint64_t rest = gaps[h]; rest; rest &= rest - 1) {
                        int bit = __builtin_ctzll(rest), i = 64 * h + 32 * (bit % 2) + bit / 2;
                        double fill = band[j].fill, nearest = band[j].nearest;
                        for (int r = 0; r < regs; r++)
                            odd[r] += w[i * regs + r] * ((fill - nearest) * (1 + squared[r] * (fill + nearest - 1)));
                    }
                for (int r = 0; r < regs; r++) sums[j * regs + r] += even[r] + odd[r];
            }
        }
        for (Size s = 0; s < n_sums; s++)
            for (Size j = 0; j < width; j++)
                add(at(&p->out, first + s, left + j), sums[j * regs + s / LANES][s % LANES]);
    }
    free(block);
    return DONE;
}

TARGET static Status NAMED(packed)(const Pass *p) {
    Status status = DONE;
    for (Size s = 0; s < p->out.length && status == DONE; s += 2 * LANES)
        status = p->out.length - s > LANES ? NAMED(look_up)(p, s, 2) : NAMED(look_up)(p, s, 1);
    return status;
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
