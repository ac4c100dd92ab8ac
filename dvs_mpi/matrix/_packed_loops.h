/* The pass over packed genotypes, in integer dot products. _vector_loops.h includes this once for
 * each instruction set, and defines Vec, its vector of doubles.
 *
 * The samples are cut into blocks. In a block, each sum's weights are written in fixed point, as a
 * few *planes*: a plane has a signed 8-bit digit for each sample, and a power of two as its unit.
 * Calls are decoded to bytes, so a plane's dot product with a variant is an exact integer.
 *
 * A missing call is decoded as the genotype nearest its fill, and the remainder is added call by
 * call. So a constant variant's sums are exact multiples of the weights' sum, missing calls or
 * not, and genotype.py can shift them to exactly zero.
 */
#define WIDTH (8 * LANES)  /* bytes in a register */
#define BLOCK (32 * WIDTH) /* samples: 32 steps of 2 * 4 * 128 just fit in 16 bits */
#define TILE 4             /* variants that are multiplied together */
#define ABREAST (LANES == 4 ? 2 : 4) /* planes likewise: as many as the registers hold */
#define STRIP 128          /* variants that share a block's planes while those are in the cache */

#define Bytes NAMED(Bytes)
#define Running NAMED(Running)
#define Plane NAMED(Plane)
#define Planes NAMED(Planes)
#define Decoded NAMED(Decoded)
#define Gaps NAMED(Gaps)
typedef uint64_t Bytes __attribute__((vector_size(WIDTH), may_alias));

/* ---- What differs between instruction sets ----
 * `dot` adds the products of unsigned and signed bytes to running sums. Those have the type of their
 * instruction, or the compiler copies them at every step. `totals` adds up the lanes of four. */
#if LANES == 8 && !defined(EMULATE_AVX512)
typedef int32_t Running __attribute__((vector_size(WIDTH)));

INTEGER_TARGET INLINE Running NAMED(dot)(Running sums, Bytes calls, Bytes digits) {
    return (Running)_mm512_dpbusd_epi32((__m512i)sums, (__m512i)calls, (__m512i)digits);
}

INTEGER_TARGET INLINE Totals NAMED(totals)(const Running sums[TILE]) {
#define FOLDED(bits, a, b) _mm512_add_epi32(_mm512_unpacklo_epi##bits(a, b), _mm512_unpackhi_epi##bits(a, b))
    const __m512i first = FOLDED(32, (__m512i)sums[0], (__m512i)sums[1]);
    const __m512i second = FOLDED(32, (__m512i)sums[2], (__m512i)sums[3]), all = FOLDED(64, first, second);
    const __m256i half = _mm256_add_epi32(_mm512_castsi512_si256(all), _mm512_extracti64x4_epi64(all, 1));
    return (Totals)_mm_add_epi32(_mm256_castsi256_si128(half), _mm256_extracti128_si256(half, 1));
}
#elif LANES == 4
typedef uint16_t Running __attribute__((vector_size(WIDTH)));

INTEGER_TARGET INLINE Running NAMED(dot)(Running sums, Bytes calls, Bytes digits) {
    return sums + (Running)_mm256_maddubs_epi16((__m256i)calls, (__m256i)digits);
}

INTEGER_TARGET INLINE Totals NAMED(totals)(const Running sums[TILE]) {
#define WIDENED(v) _mm256_madd_epi16((__m256i)sums[v], _mm256_set1_epi16(1))
    const __m256i first = _mm256_hadd_epi32(WIDENED(0), WIDENED(1));
    const __m256i all = _mm256_hadd_epi32(first, _mm256_hadd_epi32(WIDENED(2), WIDENED(3)));
    return (Totals)_mm_add_epi32(_mm256_castsi256_si128(all), _mm256_extracti128_si256(all, 1));
}
#elif defined(__aarch64__) && !defined(__AARCH64EB__)
typedef int16x8_t Running;

INLINE Running NAMED(dot)(Running sums, Bytes calls, Bytes digits) {
    const int8x16_t a = (int8x16_t)calls, b = (int8x16_t)digits;
    return vmlal_high_s8(vmlal_s8(sums, vget_low_s8(a), vget_low_s8(b)), a, b);
}

INLINE Totals NAMED(totals)(const Running sums[TILE]) {
    const int32x4_t first = vpaddq_s32(vpaddlq_s16(sums[0]), vpaddlq_s16(sums[1]));
    return (Totals)vpaddq_s32(first, vpaddq_s32(vpaddlq_s16(sums[2]), vpaddlq_s16(sums[3])));
}
#else /* 16-bit products, which any vector unit has */
typedef int16_t Running __attribute__((vector_size(WIDTH)));

INLINE Running NAMED(dot)(Running sums, Bytes calls, Bytes digits) {
    const Running low = (Running)(digits << 8) >> 8, high = (Running)digits >> 8;
    return sums + ((Running)calls & 255) * low + ((Running)calls >> 8) * high;
}

INLINE Totals NAMED(totals)(const Running sums[TILE]) {
    Totals totals = {0};
    for (int v = 0; v < TILE; v++)
        for (int l = 0; l < WIDTH / 2; l++) totals[v] += sums[v][l];
    return totals;
}
#endif

/* ---- From weights to planes ---- */

typedef struct {
    Bytes digits[BLOCK / WIDTH]; /* in the order in which `decode` leaves the samples */
    double unit;
    Size sum;
} Plane;

/* All blocks' planes. Block b has those from `ends[2b]` to `ends[2b + 1]` for its linear sums, and
 * from there to `ends[2b + 2]` for its squares. */
typedef struct {
    Plane *all;
    void *memory;
    Size count, room, *ends;
} Planes;

static Plane *NAMED(new_plane)(Planes *planes) {
    if (planes->count == planes->room) {
        void *memory;
        Plane *larger = scratch(2 * planes->room * sizeof(Plane), &memory);
        if (!larger) return NULL;
        memcpy(larger, planes->all, planes->count * sizeof(Plane));
        free(planes->memory);
        planes->all = larger, planes->memory = memory, planes->room *= 2;
    }
    return &planes->all[planes->count++];
}

/* Peel digits off sum s's weights, from sample `top` on, until nothing remains.
 *
 * Each unit is fitted to the largest remainder. So a gross weight costs further planes in its own
 * block only, and small whole numbers need just one. genotype.py rounds the weights to save planes. */
INTEGER_TARGET static Status NAMED(peel)(const Pass *p, Planes *planes, Size s, Size top) {
    const double bias = 128.0 / 255; /* leaves remainders that fill the next digit's whole range */
    const double nothing = 0x1p-1000; /* a smaller unit would have no inverse */
    const Size n = LESSER(BLOCK, p->linear.width - top);
    Vec rest[BLOCK / LANES] = {0};
    double *flat = (double *)rest, finite = 0;
    for (size_t i = 0; i < (size_t)n; i++) {
        const double w = weight(p, s, top + i);
        flat[i / (4 * WIDTH) * 4 * WIDTH + i % 4 * WIDTH + i / 4 % WIDTH] = w;
        if (!(fabs(w) <= DBL_MAX)) finite = NAN;
    }
    while (1) {
        Vec highs = {0}, lows = {0};
        for (int k = 0; k < BLOCK / LANES; k++) {
            highs = CHOSEN(rest[k] > highs, rest[k], highs);
            lows = CHOSEN(rest[k] < lows, rest[k], lows);
        }
        double high = 0, low = 0;
        for (int l = 0; l < LANES; l++) high = GREATER(high, highs[l]), low = LESSER(low, lows[l]);
        if (finite == 0 && GREATER(high, -low) <= nothing) return DONE;
        Plane *plane = NAMED(new_plane)(planes);
        if (!plane) return NO_MEMORY;
        if (finite != 0) return *plane = (Plane){.unit = NAN, .sum = s}, DONE;

        int exponent;
        frexp(GREATER(high / (128 - bias), -low / (128 + bias)), &exponent);
        const double unit = ldexp(1, exponent), scale = 1 / unit;
        int8_t *digits = (int8_t *)plane->digits;
        plane->unit = unit, plane->sum = s;
        for (int i = 0; i < BLOCK; i++) {
            const int8_t digit = (int32_t)(flat[i] * scale + (256 + bias)) - 256;
            digits[i] = digit;
            flat[i] = (flat[i] * scale - digit) * unit;
        }
    }
}

INTEGER_TARGET static Status NAMED(peel_all)(const Pass *p, Planes *planes, Size n_blocks) {
    planes->ends[0] = 0;
    for (Size b = 0; b < n_blocks; b++) {
        planes->ends[2 * b + 1] = planes->count;
        for (Size s = 0; s < p->out.length; s++) {
            if (NAMED(peel)(p, planes, s, b * BLOCK) != DONE) return NO_MEMORY;
            if (s < p->linear.length) planes->ends[2 * b + 1] = planes->count;
        }
        planes->ends[2 * b + 2] = planes->count;
    }
    return DONE;
}

/* ---- From calls to sums ---- */

/* One block of a tile. Register 4r + k holds the k-th sample of each byte of the r-th register. */
typedef struct {
    Bytes calls[TILE][BLOCK / WIDTH], squares[TILE][BLOCK / WIDTH];
} Decoded;

/* The missing calls of one block of a strip, for those variants that have any. */
typedef struct {
    Bytes bits[STRIP][BLOCK / 8 / WIDTH];
    uint8_t variants[STRIP];
    int count;
} Gaps;

/* Returns whether a wanted call is missing. `gaps` gets a bit for each such call: the even bits are
 * for an even register, and the odd bits for the next. */
INTEGER_TARGET INLINE int NAMED(decode)(Bytes *calls, Bytes *squares, Bytes *gaps, const char *from,
                                        const Bytes *wanted, int n_registers, uint64_t up,
                                        uint64_t down, int squared) {
    const uint64_t pairs = 0x0303030303030303u, twos = 0x0202020202020202u;
    Bytes any = {0};
#pragma GCC unroll 8
    for (int r = 0; r < BLOCK / 4 / WIDTH; r++) {
        if (r == n_registers) break;
        Bytes codes;
        memcpy(&codes, from + r * WIDTH, WIDTH);
        const Bytes high = ~(codes >> 1) & LOW_BITS, missing = codes & high;
        const Bytes counts = ~codes - high + (missing & up) - (missing & down);
        const Bytes gap = missing & wanted[r];
        if (r % 2) gaps[r / 2] |= gap << 1;
        else gaps[r / 2] = gap;
        any |= gap;
#pragma GCC unroll 4
        for (int k = 0; k < 4; k++) {
            const Bytes count = counts >> 2 * k & pairs;
            calls[4 * r + k] = count;
            if (squared) squares[4 * r + k] = count + (count & twos);
        }
    }
    uint64_t found = 0;
#pragma GCC unroll 8
    for (int l = 0; l < LANES; l++) found |= any[l];
    return found != 0;
}

/* Add a few planes' products with a tile to its `sums`. */
INTEGER_TARGET INLINE void NAMED(multiply)(Four *sums, Bytes calls[TILE][BLOCK / WIDTH],
                                           const Plane *planes, int n_planes, int n_steps) {
    Running running[ABREAST][TILE];
#pragma GCC unroll 16
    for (int k = 0; k < n_planes * TILE; k++) running[k / TILE][k % TILE] = (Running){0};
    for (int k = 0; k < n_steps; k++)
#pragma GCC unroll 4
        for (int d = 0; d < n_planes; d++)
#pragma GCC unroll 4
            for (int v = 0; v < TILE; v++)
                running[d][v] = NAMED(dot)(running[d][v], calls[v][k], planes[d].digits[k]);
#pragma GCC unroll 4
    for (int d = 0; d < n_planes; d++) {
        const Totals t = NAMED(totals)(running[d]);
        sums[planes[d].sum] += planes[d].unit * (Four){t[0], t[1], t[2], t[3]};
    }
}

INTEGER_TARGET INLINE void NAMED(multiply_all)(Four *sums, Bytes calls[TILE][BLOCK / WIDTH],
                                               const Plane *plane, const Plane *end, int n_steps) {
    for (; end - plane >= ABREAST; plane += ABREAST) NAMED(multiply)(sums, calls, plane, ABREAST, n_steps);
    if (end - plane >= 2) NAMED(multiply)(sums, calls, plane, 2, n_steps), plane += 2;
    if (plane < end) NAMED(multiply)(sums, calls, plane, 1, n_steps);
}

/* Add the weights of a block's missing calls to `lacking`. A variant has `depth` registers there, as
 * a sample has in `weights`. For each 64 samples, the variants wait in a queue, and each gives up one
 * call at its turn. A loop for each variant would be of unforeseeable length, and far slower. */
INTEGER_TARGET INLINE void NAMED(add_gaps)(Vec *lacking, const Vec *weights, Size depth,
                                           const Gaps *gaps, int n_words) {
    enum { ROOM = 2 * STRIP };
    uint64_t words[ROOM];
    uint32_t owners[ROOM];
    for (int w = 0; w < n_words; w++, weights += 64 * depth) {
        unsigned tail = 0;
        for (int k = 0; k < gaps->count; k++) {
            const uint64_t word = word_at((const char *)gaps->bits[k] + 8 * w, 0, 8);
            words[tail] = word, owners[tail] = gaps->variants[k];
            tail += word != 0;
        }
        for (unsigned head = 0; head < tail; head++) {
            const uint64_t word = words[head % ROOM], rest = word & (word - 1);
            const uint32_t owner = owners[head % ROOM];
            words[tail % ROOM] = rest, owners[tail % ROOM] = owner;
            tail += rest != 0;
            const Vec *own = weights + __builtin_ctzll(word) * depth;
            for (Size g = 0; g < depth; g++) lacking[owner * depth + g] += own[g];
        }
    }
}

INLINE double NAMED(fill_of)(const Pass *p, Size s, Size variant) {
    return p->fill.data ? number(at(&p->fill, p->fill.length > 1 ? s : 0, variant), F64) : NAN;
}

INTEGER_TARGET static void NAMED(add_strips)(const Pass *p, const Planes *planes, Size n_blocks,
                                             const Bytes *wanted, const Vec *weights, Size depth,
                                             Vec *lacking, Four *sums) {
    const Size n_sums = p->out.length, n_bytes = p->x.width;
    const char *end_of_all = at(&p->x, p->x.step > 0 ? p->x.length - 1 : 0, n_bytes);
    for (Size left = 0; left < p->out.width; left += STRIP) {
        const Size width = LESSER(STRIP, p->out.width - left);
        struct {
            const char *bytes, *next;
            double nearest;
            uint64_t up, down; /* all ones if the nearest genotype is 2, or if it is 0 */
            int has_gaps;
        } variants[STRIP];
        for (Size j = 0; j < STRIP; j++) { /* past the end, the last variant again */
            const Size own = left + LESSER(j, width - 1), next = LESSER(own + STRIP, p->out.width - 1);
            const double fill = NAMED(fill_of)(p, 0, own);
            variants[j].bytes = at(&p->x, picked(&p->picks, own), 0);
            variants[j].next = at(&p->x, picked(&p->picks, next), 0);
            variants[j].nearest = (fill > 0.5) + (fill > 1.5);
            variants[j].up = -(uint64_t)(fill > 1.5), variants[j].down = -(uint64_t)!(fill > 0.5);
            variants[j].has_gaps = 0;
        }
        memset(sums, 0, sizeof(Four) * n_sums * STRIP / TILE);
        memset(lacking, 0, sizeof(Vec) * depth * STRIP);

        for (Size b = 0; b < n_blocks; b++) {
            const Size start = b * BLOCK / 4, held = LESSER(BLOCK / 4, n_bytes - start);
            const int n_registers = (held + WIDTH - 1) / WIDTH;
            const Plane *linear = planes->all + planes->ends[2 * b];
            const Plane *square = planes->all + planes->ends[2 * b + 1];
            const Plane *end = planes->all + planes->ends[2 * b + 2];
            Gaps gaps;
            gaps.count = 0;
            for (Size j = 0; j < width; j += TILE) {
                Decoded tile;
                for (int v = 0; v < TILE; v++) {
                    /* Variants lie a page or more apart, where the processor does not fetch ahead. */
                    const char *from = variants[j + v].bytes + start;
                    const char *ahead = b + 1 < n_blocks ? from + BLOCK / 4 : variants[j + v].next;
#pragma GCC unroll 8
                    for (int line = 0; line < BLOCK / 4; line += 64) FETCH(ahead + line + 63);
                    char last[BLOCK / 4]; /* what lies beyond a variant has no weight, if it can be read */
                    if (end_of_all - from < n_registers * WIDTH)
                        from = memcpy(memset(last, 0, sizeof last), from, held);
#define DECODE(squared) \
    NAMED(decode)(tile.calls[v], tile.squares[v], gaps.bits[gaps.count], from, wanted + start / WIDTH, \
                  n_registers, variants[j + v].up, variants[j + v].down, squared)
                    const int has_gaps = square < end ? DECODE(1) : DECODE(0);
                    variants[j + v].has_gaps |= has_gaps;
                    gaps.variants[gaps.count] = j + v, gaps.count += has_gaps;
                }
                NAMED(multiply_all)(sums + j / TILE * n_sums, tile.calls, linear, square, 4 * n_registers);
                NAMED(multiply_all)(sums + j / TILE * n_sums, tile.squares, square, end, 4 * n_registers);
            }
#define ADD_GAPS(n) \
    NAMED(add_gaps)(lacking, weights + b * BLOCK * depth, n, &gaps, (n_registers + 1) / 2 * LANES)
            if (gaps.count) depth == 1 ? ADD_GAPS(1) : depth == 2 ? ADD_GAPS(2) : ADD_GAPS(depth);
        }

        for (Size s = 0; s < n_sums; s++)
            for (Size j = 0; j < width; j++) {
                const double fill = NAMED(fill_of)(p, s, left + j), nearest = variants[j].nearest;
                const double more = (fill - nearest) * (s < p->linear.length ? 1 : fill + nearest);
                double sum = sums[j / TILE * n_sums + s][j % TILE];
                if (variants[j].has_gaps) sum += more * ((double *)(lacking + j * depth))[s];
                add(at(&p->out, s, left + j), sum);
            }
    }
}

INTEGER_TARGET static Status NAMED(packed)(const Pass *p) {
    const Size n_sums = p->out.length, n_blocks = (p->linear.width + BLOCK - 1) / BLOCK;
    const Size depth = (n_sums + LANES - 1) / LANES, padded = n_blocks * BLOCK;
    if (!n_sums || !n_blocks || !p->out.width) return DONE;
    void *memory;
    Vec *weights = scratch(sizeof(Vec) * depth * (padded + STRIP) + padded / 4 +
                               8 * n_sums * STRIP + sizeof(Size) * (2 * n_blocks + 1), &memory);
    Planes planes = {.room = 4 * n_sums * n_blocks};
    planes.all = scratch(planes.room * sizeof(Plane), &planes.memory);
    Status status = NO_MEMORY;
    if (weights && planes.all) {
        Vec *lacking = weights + depth * padded;
        Bytes *wanted = (Bytes *)(lacking + depth * STRIP);
        Four *sums = (Four *)(wanted + padded / 4 / WIDTH);
        planes.ends = (Size *)(sums + n_sums * STRIP / TILE);
        memcpy(memset(wanted, 0, padded / 4), p->wanted.data, p->x.width);
        /* By sample, in the order of the bits of `Gaps`. */
        for (size_t i = 0; i < (size_t)p->linear.width; i++) {
            const size_t r = i / (4 * WIDTH), place = r / 2 * 8 * WIDTH + i % (4 * WIDTH) * 2 + r % 2;
            double *own = (double *)(weights + place * depth);
            for (Size s = 0; s < depth * LANES; s++) own[s] = s < n_sums ? weight(p, s, i) : 0;
        }
        status = NAMED(peel_all)(p, &planes, n_blocks);
        if (status == DONE) NAMED(add_strips)(p, &planes, n_blocks, wanted, weights, depth, lacking, sums);
    }
    free(memory);
    free(planes.memory);
    return status;
}

/* Each variant's alleles and missing calls. Three registers at a time are counted in fields of two
 * bits, then in nibbles and bytes, and the bytes are emptied before they can overflow. */
INTEGER_TARGET INLINE Bytes NAMED(by_byte)(Bytes fields) {
    const Bytes nibbles = (fields & 0x3333333333333333u) + (fields >> 2 & 0x3333333333333333u);
    return (nibbles & 0x0f0f0f0f0f0f0f0fu) + (nibbles >> 4 & 0x0f0f0f0f0f0f0f0fu);
}

INTEGER_TARGET INLINE Size NAMED(emptied)(Bytes bytes) {
    const Bytes shorts = (bytes & 0x00ff00ff00ff00ffu) + (bytes >> 8 & 0x00ff00ff00ff00ffu);
    uint64_t total = 0;
    for (int l = 0; l < LANES; l++) total += shorts[l];
    return total * 0x0001000100010001u >> 48;
}

INTEGER_TARGET static Status NAMED(count)(const Pass *p) {
    enum { GROUP = 3 * WIDTH, MOST_GROUPS = 10 }; /* a group adds at most 24 to a byte */
    const Size n_bytes = p->x.width;
    for (Size j = 0; j < p->out.width; j++) {
        const char *bytes = at(&p->x, picked(&p->picks, j), 0);
        const char *next = at(&p->x, picked(&p->picks, LESSER(j + 1, p->out.width - 1)), 0);
        Size alleles = 0, missing = 0, b = 0;
        while (b + GROUP <= n_bytes) {
            Bytes found = {0}, lacking = {0};
            for (int g = 0; g < MOST_GROUPS && b + GROUP <= n_bytes; g++) {
                Bytes some = {0}, both = {0}, gaps = {0};
#pragma GCC unroll 3
                for (int r = 0; r < 3; r++, b += WIDTH) {
                    Bytes codes, wanted;
                    FETCH(next + b);
                    memcpy(&codes, bytes + b, WIDTH), memcpy(&wanted, p->wanted.data + b, WIDTH);
                    const Bytes high_clear = ~(codes >> 1) & wanted;
                    some += ~codes & wanted, both += ~codes & high_clear, gaps += codes & high_clear;
                }
                found += NAMED(by_byte)(some) + NAMED(by_byte)(both), lacking += NAMED(by_byte)(gaps);
            }
            alleles += NAMED(emptied)(found), missing += NAMED(emptied)(lacking);
        }
        for (; b < n_bytes; b += 8) {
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

#undef Running
#undef WIDTH
#undef BLOCK
#undef Bytes
#undef Plane
#undef Planes
#undef Decoded
#undef Gaps
