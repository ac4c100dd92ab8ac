/* The data pass: weighted sums of a matrix's columns and of their squares, from one read.
 *
 * This file checks the arguments and holds the loops that gain nothing from wide registers.
 * The others are in _vector_loops.h, compiled once for each instruction set. twin.py has the
 * same functions in NumPy, and says what each one computes.
 *
 * Every sum ends as a double. The order of a column's sum does not depend on which other columns
 * share the call, so threads can divide the columns without changing a bit.
 */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <float.h>
#include <math.h>
#include <stdint.h>
#include <string.h>
#ifdef __x86_64__
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#define INLINE static inline __attribute__((always_inline))
#define LESSER(a, b) ((a) < (b) ? (a) : (b))
#define GREATER(a, b) ((a) > (b) ? (a) : (b))

typedef Py_ssize_t Size;

/* The element types that are read in place: name, C type, and letters in a buffer's format.
 * A Boolean is a byte, and as in NumPy it counts as 1 whenever that byte is not zero. */
#define TYPES(X) \
    X(F64, double, "d") X(F32, float, "f") X(I8, int8_t, "b") X(U8, uint8_t, "B") \
    X(I16, int16_t, "h") X(U16, uint16_t, "H") X(I32, int32_t, "il") X(I64, int64_t, "lq") \
    X(BOOL, uint8_t, "?")
#define X(name, ctype, letters) name,
typedef enum { TYPES(X) UNKNOWN } Type;
#undef X

/* One or two dimensions, with any strides and any alignment. None has a NULL `data`. */
typedef struct {
    char *data;
    Type type;
    Size size, length, width, step, across; /* `size`, `step` and `across` are in bytes */
} Array;

/* With z = x - origin, after NaN has become `fill`: out += linear @ z, and square @ z**2. */
typedef struct {
    Array out, linear, square, origin;
    Array fill;            /* for each column; packed: a row of those, or one row for each sum */
    Array x;               /* dense: rows by columns; CSR: the values; packed: variants by bytes */
    Array picks;           /* which of the rows, or of the variants; None for all */
    Array indices, indptr; /* CSR */
    Array wanted;          /* packed: the bits 01 for each sample that counts */
} Pass;

typedef enum { DONE, NO_MEMORY, MISMATCH, BAD_INDEX } Status;

INLINE char *at(const Array *a, Size i, Size j) { return a->data + i * a->step + j * a->across; }

/* 1 for any byte but zero. Compilers make `byte != 0` a branch, which random data mispredict. */
INLINE int truth(uint8_t byte) { return (byte + 255) >> 8; }

INLINE double number(const char *from, Type type) {
    switch (type) {
#define X(name, ctype, letters) \
    case name: { \
        ctype value; \
        memcpy(&value, from, sizeof value); \
        return name == BOOL ? truth(value) : (double)value; \
    }
        TYPES(X)
#undef X
    default: return 0;
    }
}

INLINE Size index_at(const Array *a, Size i) {
    int32_t narrow;
    int64_t wide;
    if (a->type == I32) return memcpy(&narrow, at(a, i, 0), sizeof narrow), narrow;
    return memcpy(&wide, at(a, i, 0), sizeof wide), wide;
}

INLINE Size picked(const Array *picks, Size i) { return picks->data ? index_at(picks, i) : i; }

INLINE uint64_t cell_at(const Array *cells, Size i, Size j) {
    uint64_t cell;
    return memcpy(&cell, at(cells, i, j), sizeof cell), cell;
}

INLINE double entry(const Array *a, Size i) { return a->data ? number(at(a, i, 0), F64) : 0; }

/* Row i's weight in sum number s. The squares' sums are the last. */
INLINE double weight(const Pass *p, Size s, Size i) {
    const Size n_linear = p->linear.length;
    return number(s < n_linear ? at(&p->linear, s, i) : at(&p->square, s - n_linear, i), F64);
}

INLINE void put(char *to, double value) { memcpy(to, &value, sizeof value); }

INLINE void add(char *to, double value) { put(to, number(to, F64) + value); }

/* A value as it enters the sums. */
INLINE double shifted(const Pass *p, double value, Size column) {
    if (p->fill.data && value != value) value = entry(&p->fill, column);
    return value - entry(&p->origin, column);
}

/* Genotypes have two bits a sample, from the low end: 00 is 2, 01 missing, 10 is 1, 11 is 0. */
#define LOW_BITS 0x5555555555555555u

/* Thirty-two samples from byte `first` on, with zero bits past the end. */
INLINE uint64_t word_at(const char *bytes, Size first, Size end) {
    uint64_t word = 0;
    if (first + 8 <= end && PY_LITTLE_ENDIAN) return memcpy(&word, bytes + first, 8), word;
    for (Size b = first; b < LESSER(end, first + 8); b++)
        word |= (uint64_t)(uint8_t)bytes[b] << 8 * (b - first);
    return word;
}

INLINE void put_word(char *bytes, Size first, Size end, uint64_t word) {
    if (first + 8 <= end && PY_LITTLE_ENDIAN) memcpy(bytes + first, &word, 8);
    else for (Size b = first; b < LESSER(end, first + 8); b++) bytes[b] = word >> 8 * (b - first);
}

/* Work space that starts on a cache line; `*block` is what to free. */
static void *scratch(Size bytes, void **block) {
    *block = malloc(bytes + 64);
    return *block ? (char *)*block + (-(uintptr_t)*block & 63) : NULL;
}

typedef double Four __attribute__((vector_size(32), may_alias));
typedef int32_t Totals __attribute__((vector_size(16)));

/* No -march flag: a cluster's login and compute nodes often differ. */
#define LANES 2
#define EACH(x) x[0], x[1]
#define TARGET
#define INTEGER_TARGET
#define NAMED(name) name##_portable
#include "_vector_loops.h"

#ifdef __x86_64__
#define LANES 4
#define EACH(x) x[0], x[1], x[2], x[3]
#define TARGET __attribute__((target("avx2,fma,popcnt")))
#define INTEGER_TARGET TARGET
#define NAMED(name) name##_avx2
#include "_vector_loops.h"

#define LANES 8
#define EACH(x) x[0], x[1], x[2], x[3], x[4], x[5], x[6], x[7]
#ifdef EMULATE_AVX512 /* for tests: the same loops, in instructions that every processor has */
#define TARGET
#define INTEGER_TARGET
#define HAS_AVX512 1
#define HAS_VNNI 1
#else
#define TARGET __attribute__((target("avx512f,avx2,fma,popcnt")))
#define HAS_AVX512 (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("fma"))
#define INTEGER_TARGET __attribute__((target("avx512f,avx512bw,avx512vnni,avx2,fma,popcnt")))
#define HAS_VNNI (__builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vnni"))
#endif
#define NAMED(name) name##_avx512
#include "_vector_loops.h"
#endif

typedef struct {
    const char *name;
    Status (*dense)(const Pass *, int), (*single)(const Pass *, int);
    Status (*gram)(const Pass *), (*packed)(const Pass *), (*count)(const Pass *);
    Status (*by_cell)(const Pass *, const Array *, const Array *);
    int has_pext; /* whether that instruction is there, and fast */
} Kernel;

#define KERNEL(name, has_pext) \
    (Kernel){#name, dense_##name, dense_single_##name, gram_##name, packed_##name, count_##name, \
             by_cell_##name, has_pext}

static Kernel kernels[3]; /* those that this processor runs, best first */
static int n_kernels;

static void find_kernels(void) {
    n_kernels = 0;
#ifdef __x86_64__
    const int pext = __builtin_cpu_supports("bmi2") && !__builtin_cpu_is("amdfam17h"); /* Zen 1, 2 */
    if (HAS_AVX512) { /* the earliest of these processors have no VNNI */
        const Kernel mixed = {"avx512", dense_avx512, dense_single_avx512, gram_avx512,
                               packed_avx2, count_avx2, by_cell_avx512, pext};
        kernels[n_kernels++] = HAS_VNNI ? KERNEL(avx512, pext) : mixed;
    }
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        kernels[n_kernels++] = KERNEL(avx2, pext);
#endif
    kernels[n_kernels++] = KERNEL(portable, 0);
}

/* CSR. The arrays may be a mapped file, so each index is checked as it is used. */

INLINE int row_span(const Pass *p, Size i, Size *start, Size *stop) {
    Size row = picked(&p->picks, i);
    *start = index_at(&p->indptr, row);
    *stop = index_at(&p->indptr, row + 1);
    return 0 <= *start && *start <= *stop && *stop <= p->x.length;
}

/* Where a row's sorted indices reach `column`. */
INLINE Size reaching(const Array *indices, Size start, Size stop, Size column) {
    while (start < stop) {
        Size middle = start + (stop - start) / 2;
        if (index_at(indices, middle) < column) start = middle + 1;
        else stop = middle;
    }
    return start;
}

/* `out` holds the columns from `left` on. A row's values are converted once, for all sums, and
 * meanwhile their sums are fetched. The arguments come by value: a store could change what a pointer
 * leads to, and the compiler would read every field again. */
INLINE Status add_rows(Pass p, Size left, Size n_columns, Type type, Type index_type) {
    enum { HELD = 64 };
    double z[HELD];
    char *sums[HELD];
    const Size width = p.out.width;
    p.indices.type = index_type;
    for (Size i = 0, k, stop; i < p.linear.width; i++) {
        if (!row_span(&p, i, &k, &stop)) return BAD_INDEX;
        if (left > 0) k = reaching(&p.indices, k, stop, left);
        if (left + width < n_columns) stop = reaching(&p.indices, k, stop, left + width);
        while (k < stop) {
            int held = 0;
            for (; k < stop && held < HELD; k++) {
                size_t j = (size_t)index_at(&p.indices, k) - left;
                if (j >= (size_t)width) return BAD_INDEX;
                if (entry(&p.origin, j) != 0) continue;
                z[held] = number(at(&p.x, k, 0), type);
                if (z[held] != z[held] && p.fill.data) z[held] = entry(&p.fill, j);
                sums[held++] = at(&p.out, 0, j);
                if (k + HELD < p.indices.length)
                    __builtin_prefetch(at(&p.out, 0, (size_t)index_at(&p.indices, k + HELD) - left), 1);
            }
            for (Size s = 0; s < p.out.length; s++) {
                const double w = weight(&p, s, i);
                if (s == p.linear.length)
                    for (int h = 0; h < held; h++) z[h] *= z[h];
                for (int h = 0; h < held; h++) add(sums[h] + s * p.out.step, w * z[h]);
            }
        }
    }
    return DONE;
}

static Status sparse_pass(const Pass *p, Size left, Size n_columns) {
    if (p->indices.type == I32 && p->x.type == F64) return add_rows(*p, left, n_columns, F64, I32);
    if (p->indices.type == I32 && p->x.type == F32) return add_rows(*p, left, n_columns, F32, I32);
    return add_rows(*p, left, n_columns, p->x.type, p->indices.type);
}

INLINE Status gather_rows(const Pass p, const Array places, Type index_type) {
    Array indices = p.indices;
    indices.type = index_type;
    for (Size i = 0, k, stop; i < p.out.length; i++) {
        if (!row_span(&p, i, &k, &stop)) return BAD_INDEX;
        for (; k < stop; k++) {
            size_t j = index_at(&indices, k);
            if (j >= (size_t)places.length) return BAD_INDEX;
            size_t place = index_at(&places, j);
            if (!place) continue;
            if (place > (size_t)p.out.width) return BAD_INDEX;
            put(at(&p.out, i, place - 1), number(at(&p.x, k, 0), p.x.type));
        }
    }
    return DONE;
}

static Status sparse_gather(const Pass *p, const Array *places) {
    return p->indices.type == I32 ? gather_rows(*p, *places, I32) : gather_rows(*p, *places, I64);
}

/* A few rows at a time, and in `order` from left to right, while the next rows' values are fetched. */
INLINE void gather_columns(const Pass p, const Array index, const Array order, Type type, Size size,
                           int widening) {
    enum { TALL = 8 };
    const Size n = p.out.length;
    for (Size top = 0; top < n; top += TALL) {
        const char *row[2 * TALL];
        for (int k = 0; k < 2 * TALL; k++) row[k] = at(&p.x, picked(&p.picks, LESSER(top + k, n - 1)), 0);
        const int height = LESSER(TALL, n - top);
        for (Size c = 0; c < p.out.width; c++) {
            const Size j = index_at(&order, c), offset = index_at(&index, j) * p.x.across;
            char *to = at(&p.out, top, j);
            __builtin_prefetch(to + 2 * TALL * p.out.step, 1);
#pragma GCC unroll 8
            for (int k = 0; k < TALL; k++, to += p.out.step) {
                if (k == height) break;
                __builtin_prefetch(row[TALL + k] + offset, 0, 2);
                if (widening) put(to, number(row[k] + offset, type));
                else memcpy(to, row[k] + offset, size);
            }
        }
    }
}

static Status dense_gather(const Pass *p, const Array *index, const Array *order) {
#define X(name, ctype, letters) \
    if (p->x.type == name && p->out.type == name) \
        gather_columns(*p, *index, *order, name, sizeof(ctype), 0); \
    else if (p->x.type == name) \
        gather_columns(*p, *index, *order, name, sizeof(ctype), 1);
    TYPES(X)
#undef X
    return DONE;
}

/* Column by column. It is quick where both sides hold their columns without gaps. */
static Status dense_copy(const Pass p, const Array index, const Array places) {
    for (Size c = 0; c < index.length; c++) {
        const char *restrict from = at(&p.x, 0, index_at(&index, c));
        char *restrict to = at(&p.out, 0, index_at(&places, c));
        Size i = 0;
#define X(name, ctype, letters) \
    if (p.x.type == name && p.x.step == sizeof(ctype) && p.out.step == 8) \
        for (; i + 8 <= p.out.length; i += 8) \
            for (int k = 0; k < 8; k++) put(to + 8 * (i + k), number(from + sizeof(ctype) * (i + k), name));
        TYPES(X)
#undef X
        for (; i < p.out.length; i++) put(to + i * p.out.step, number(from + i * p.x.step, p.x.type));
    }
    return DONE;
}

/* Straight into `out`, for cells that are visited too seldom to repay the copy of _cell_loops.h. */
static Status by_rare_cell(const Pass p, const Array cells, const Array shares) {
    enum { AT_A_TIME = 8 };
    for (Size first = 0; first < p.out.length; first += AT_A_TIME) {
        const int count = LESSER(AT_A_TIME, p.out.length - first);
        const char *from[AT_A_TIME];
        for (int k = 0; k < count; k++) from[k] = at(&p.x, picked(&p.picks, first + k), 0);
        for (Size e = 0; e < cells.length; e++)
            for (Size i = 0; i < cells.width; i++) {
                const uint64_t cell = cell_at(&cells, e, i);
                if (cell >= (uint64_t)p.out.width) return BAD_INDEX;
                const double share = number(at(&shares, e, i), F64);
                for (int k = 0; k < count; k++)
                    add(at(&p.out, first + k, cell), share * number(from[k] + i * p.x.across, F64));
            }
    }
    return DONE;
}

/* Down the rows of a row-major array, within each half of each block of 2 * `half` rows. */
static Status half_sums(const Array a, Size half, int inward) {
    for (Size top = 0; top < a.length; top += half) {
        const int is_forward = (top / half % 2 == 0) == inward;
        const Size step = is_forward ? a.step : -a.step;
        char *row = at(&a, is_forward ? top : top + half - 1, 0);
        for (Size i = 1; i < half; i++, row += step)
            for (Size j = 0; j < a.width; j++) add(row + step + 8 * j, number(row + 8 * j, F64));
    }
    return DONE;
}

/* Two samples to a look-up, in a table that has the variant's own fill. */
static Status decode(const Pass p) {
    for (Size j = 0; j < p.out.length; j++) {
        const double values[4] = {2, p.fill.data ? entry(&p.fill, j) : NAN, 1, 0};
        double pairs[16][2];
        for (int k = 0; k < 16; k++) pairs[k][0] = values[k % 4], pairs[k][1] = values[k / 4];
        const uint8_t *bytes = (uint8_t *)at(&p.x, j, 0);
        char *to = at(&p.out, j, 0);
        for (Size b = 0; b < p.x.width; b++, to += 32) {
            const unsigned four = bytes[b];
            memcpy(to, pairs[four % 16], 16);
            memcpy(to + 16, pairs[four / 16], 16);
        }
    }
    return DONE;
}

/* The samples, `kept`, that go from the word at byte `from` to one word, at bit `shift`. */
typedef struct {
    uint64_t kept;
    Size from;
    uint8_t shift, is_last, turn; /* the last of its word; which variant it fetches ahead for */
} Group;

typedef uint64_t Moves[5];

/* What pext does. The samples close ranks in five steps: in step k, those whose distance has bit k
 * move by 2^k places. */
INLINE uint64_t closed_up(uint64_t word, const Moves moves) {
#pragma GCC unroll 5
    for (int k = 0; k < 5; k++) word = (word & ~moves[k]) | (word & moves[k]) >> (2 << k);
    return word;
}

/* Four variants at a time; past the end, the last one again. A variant has 8 bytes or more. */
#define REPACK(name, extracted) \
    static void name(const Pass p, const Group *groups, const Moves *moves) { \
        for (Size j = 0, last = p.out.length - 1; j <= last; j += 4) { \
            const char *from[4], *next[4]; \
            char *to[4]; \
            _Pragma("GCC unroll 4") for (int v = 0; v < 4; v++) { \
                from[v] = at(&p.x, picked(&p.picks, LESSER(j + v, last)), 0); \
                next[v] = at(&p.x, picked(&p.picks, LESSER(j + 4 + v, last)), 0); \
                to[v] = at(&p.out, LESSER(j + v, last), 0); \
            } \
            const Group *g = groups; \
            for (Size first = 0; first < p.out.width; first += 8) { \
                uint64_t joined[4] = {0}; \
                do { \
                    __builtin_prefetch(next[g->turn] + g->from, 0, 1); \
                    _Pragma("GCC unroll 4") for (int v = 0; v < 4; v++) { \
                        const uint64_t word = word_at(from[v] + g->from, 0, 8); \
                        joined[v] |= extracted << g->shift; \
                    } \
                } while (!g++->is_last); \
                _Pragma("GCC unroll 4") for (int v = 0; v < 4; v++) \
                    put_word(to[v], first, p.out.width, joined[v]); \
            } \
        } \
    }

REPACK(repack_by_shifts, closed_up(word & g->kept, moves[g - groups]))
#ifdef __x86_64__
__attribute__((target("bmi2"))) REPACK(repack_by_pext, _pext_u64(word, g->kept))
#else
#define repack_by_pext repack_by_shifts
#endif

/* Pack some increasing `samples` anew. A group starts at its first sample, or ends with the variant. */
static Status repack(const Pass *p, const Array *samples, int has_pext) {
    const Size room = p->x.width / 8 + p->out.width / 8 + 2;
    Group *groups = calloc(room, sizeof(Group) + sizeof(Moves)), *g = NULL;
    if (!groups) return NO_MEMORY;
    Moves *moves = (Moves *)(groups + room);
    for (Size i = 0, count = 0; i < samples->length; i++) {
        const Size sample = index_at(samples, i);
        if (i && sample <= index_at(samples, i - 1)) return free(groups), MISMATCH;
        if (i % 32 == 0 || sample >= 4 * (g->from + 8)) {
            if (i % 32) g->is_last = 0;
            *(g = groups + count) = (Group){0, LESSER(sample / 4, p->x.width - 8), i % 32 * 2, 1, count % 4};
            count++;
        }
        int place = sample - 4 * g->from, distance = place - (i % 32 - g->shift / 2);
        g->kept |= (uint64_t)3 << 2 * place;
        for (int k = 0; k < 5; k++)
            if (distance >> k & 1) moves[g - groups][k] |= (uint64_t)3 << 2 * place, place -= 1 << k;
    }
    (has_pext ? repack_by_pext : repack_by_shifts)(*p, groups, moves);
    free(groups);
    return DONE;
}

/* From Python's objects to Arrays, and the checks that keep every loop within them. */

typedef struct {
    Py_buffer views[10];
    int count;
} Buffers;

static Type type_of(const Py_buffer *view) {
    const char *format = view->format + strspn(view->format, PY_LITTLE_ENDIAN ? "@=^<" : "@=^>");
#define X(name, ctype, letters) \
    if (strlen(format) == 1 && strchr(letters, *format) && view->itemsize == sizeof(ctype)) \
        return name;
    TYPES(X)
#undef X
    return UNKNOWN;
}

static void release(Buffers *held) {
    while (held->count) PyBuffer_Release(&held->views[--held->count]);
}

/* The leading arguments, one for each letter of `kinds`: d for doubles, i for indices, b for
 * contiguous bytes and x for any numbers. A capital may be None. The first is written to. */
static int unpack(PyObject *args, const char *kinds, Array **arrays, Buffers *held) {
    held->count = 0;
    for (int k = 0; kinds[k]; k++) {
        PyObject *object = PyTuple_GetItem(args, k);
        Py_buffer *view = &held->views[held->count];
        if (object == Py_None && Py_ISUPPER(kinds[k])) continue;
        if (!object || PyObject_GetBuffer(object, view, k ? PyBUF_RECORDS_RO : PyBUF_RECORDS) < 0)
            return release(held), 0;
        held->count++;
        Type type = type_of(view);
        char kind = Py_TOLOWER(kinds[k]);
        int flat = view->ndim == 1, last = view->ndim - 1;
        int fits = (flat || view->ndim == 2) && type != UNKNOWN;
        if (kind == 'd') fits = fits && type == F64;
        if (kind == 'i') fits = fits && (type == I32 || type == I64);
        if (kind == 'b') fits = fits && type == U8 && (view->strides[last] == 1 || !view->len);
        if (!fits) {
            PyErr_Format(PyExc_TypeError, "argument %d has the wrong type or layout", k + 1);
            return release(held), 0;
        }
        *arrays[k] = (Array){view->buf, type, view->itemsize, view->shape[0],
                             flat ? 1 : view->shape[1], view->strides[0], flat ? 0 : view->strides[1]};
    }
    return 1;
}

static int none_or(const Array *a, Size length) {
    return !a->data || (a->length == length && a->width == 1);
}

/* Whether `picks` chooses `count` of `total` things. */
static int chooses(const Array *picks, Size count, Size total) {
    if (!picks->data) return count == total;
    if (!none_or(picks, count)) return 0;
    for (Size i = 0; i < count; i++)
        if (index_at(picks, i) < 0 || index_at(picks, i) >= total) return 0;
    return 1;
}

static int weights_fit(const Pass *p) {
    return p->out.length == p->linear.length + p->square.length &&
           (!p->square.data || p->square.width == p->linear.width);
}

static int operands_fit(const Pass *p) {
    return weights_fit(p) && none_or(&p->origin, p->out.width) && none_or(&p->fill, p->out.width);
}

static int csr_fits(const Pass *p, Size n_rows) {
    return p->x.width == 1 && p->indptr.width == 1 && none_or(&p->indices, p->x.length) &&
           chooses(&p->picks, n_rows, p->indptr.length - 1);
}

static int packed_fits(const Pass *p) {
    return none_or(&p->wanted, p->x.width) && chooses(&p->picks, p->out.width, p->x.length);
}

static const Kernel *kernel_named(const char *name) {
    for (int k = 0; k < n_kernels; k++)
        if (!strcmp(name, kernels[k].name)) return &kernels[k];
    PyErr_Format(PyExc_ValueError, "this processor has no %s pass", name);
    return NULL;
}

static PyObject *finish(Status status, Buffers *held) {
    release(held);
    if (status == DONE) Py_RETURN_NONE;
    if (status == NO_MEMORY) return PyErr_NoMemory();
    if (status == BAD_INDEX) PyErr_SetString(PyExc_IndexError, "a sparse index is out of range");
    else PyErr_SetString(PyExc_ValueError, "the arrays' shapes do not fit each other");
    return NULL;
}

/* The body of a function: unpack the arrays, and if they fit, work without the GIL. */
#define RUN(kinds, fits, work, ...) \
    Pass p = {0}; \
    Buffers held; \
    Status status; \
    if (!unpack(args, kinds, (Array *[]){__VA_ARGS__}, &held)) return NULL; \
    Py_BEGIN_ALLOW_THREADS status = (fits) ? (work) : MISMATCH; \
    Py_END_ALLOW_THREADS return finish(status, &held)
#define OPERANDS &p.out, &p.linear, &p.square, &p.origin, &p.fill

static PyObject *add_dense(PyObject *module, PyObject *args) {
    PyObject *o;
    int by_column, single;
    const char *name;
    if (!PyArg_ParseTuple(args, "OOOOOOOpps", &o, &o, &o, &o, &o, &o, &o, &by_column, &single, &name))
        return NULL;
    const Kernel *kernel = kernel_named(name);
    if (!kernel) return NULL;
    RUN("ddDDDxI",
        operands_fit(&p) && p.x.width == p.out.width && chooses(&p.picks, p.linear.width, p.x.length),
        (single && p.x.type == F32 ? kernel->single : kernel->dense)(&p, by_column),
        OPERANDS, &p.x, &p.picks);
}

static PyObject *add_gram(PyObject *module, PyObject *args) {
    PyObject *o;
    const char *name;
    if (!PyArg_ParseTuple(args, "OOOOs", &o, &o, &o, &o, &name)) return NULL;
    const Kernel *kernel = kernel_named(name);
    if (!kernel) return NULL;
    RUN("dddI",
        p.out.length >= p.out.width && chooses(&p.picks, p.out.length, p.x.width) &&
            none_or(&p.square, p.x.length) && (p.x.length < 2 || (p.x.step == 8 && p.square.step == 8)),
        kernel->gram(&p), &p.out, &p.square, &p.x, &p.picks);
}

static PyObject *gather_dense(PyObject *module, PyObject *args) {
    Array index, order;
    RUN("xxIii",
        (p.out.type == F64 || p.out.type == p.x.type) && chooses(&p.picks, p.out.length, p.x.length) &&
            chooses(&index, p.out.width, p.x.width) && chooses(&order, p.out.width, p.out.width),
        dense_gather(&p, &index, &order), &p.out, &p.x, &p.picks, &index, &order);
}

static PyObject *copy_dense(PyObject *module, PyObject *args) {
    Array index, places;
    RUN("dixi",
        p.out.length == p.x.length && chooses(&index, index.length, p.x.width) &&
            chooses(&places, index.length, p.out.width),
        dense_copy(p, index, places), &p.out, &places, &p.x, &index);
}

static PyObject *add_by_cell(PyObject *module, PyObject *args) {
    PyObject *o;
    const char *name;
    if (!PyArg_ParseTuple(args, "OOOOOs", &o, &o, &o, &o, &o, &name)) return NULL;
    const Kernel *kernel = kernel_named(name);
    if (!kernel) return NULL;
    Array cells, shares;
    RUN("diddI",
        cells.type == I64 && cells.length == shares.length && cells.width == shares.width &&
            cells.width == p.x.width && chooses(&p.picks, p.out.length, p.x.length),
        cells.length * cells.width < p.out.width ? by_rare_cell(p, cells, shares)
                                                 : kernel->by_cell(&p, &cells, &shares),
        &p.out, &cells, &shares, &p.x, &p.picks);
}

static PyObject *accumulate_halves(PyObject *module, PyObject *args) {
    PyObject *o;
    Size half;
    int inward;
    if (!PyArg_ParseTuple(args, "Onp", &o, &half, &inward)) return NULL;
    RUN("d", half > 0 && p.out.length % half == 0 && (p.out.width < 2 || p.out.across == 8),
        half_sums(p.out, half, inward), &p.out);
}

static PyObject *add_sparse(PyObject *module, PyObject *args) {
    PyObject *o;
    Size left, n_columns;
    if (!PyArg_ParseTuple(args, "OOOOOOOOOnn", &o, &o, &o, &o, &o, &o, &o, &o, &o, &left, &n_columns))
        return NULL;
    RUN("ddDDDxiiI", operands_fit(&p) && csr_fits(&p, p.linear.width),
        sparse_pass(&p, left, n_columns), OPERANDS, &p.x, &p.indices, &p.indptr, &p.picks);
}

static PyObject *gather_sparse(PyObject *module, PyObject *args) {
    Array places;
    RUN("dixiiI", places.width == 1 && csr_fits(&p, p.out.length), sparse_gather(&p, &places),
        &p.out, &places, &p.x, &p.indices, &p.indptr, &p.picks);
}

static PyObject *add_packed(PyObject *module, PyObject *args) {
    PyObject *o;
    const char *name;
    if (!PyArg_ParseTuple(args, "OOOOOOOs", &o, &o, &o, &o, &o, &o, &o, &name)) return NULL;
    const Kernel *kernel = kernel_named(name);
    if (!kernel) return NULL;
    RUN("ddDDbIb",
        weights_fit(&p) && packed_fits(&p) && p.linear.width == 4 * p.x.width &&
            (!p.fill.data ||
             (p.fill.width == p.out.width && (p.fill.length == 1 || p.fill.length == p.out.length))),
        kernel->packed(&p), &p.out, &p.linear, &p.square, &p.fill, &p.x, &p.picks, &p.wanted);
}

static PyObject *count_packed(PyObject *module, PyObject *args) {
    PyObject *o;
    const char *name;
    if (!PyArg_ParseTuple(args, "OOOOs", &o, &o, &o, &o, &name)) return NULL;
    const Kernel *kernel = kernel_named(name);
    if (!kernel) return NULL;
    RUN("dbIb", p.out.length == 2 && packed_fits(&p), kernel->count(&p), &p.out, &p.x, &p.picks,
        &p.wanted);
}

static PyObject *gather_packed(PyObject *module, PyObject *args) {
    RUN("dDb",
        p.out.width == 4 * p.x.width && (p.out.across == 8 || !p.out.width || !p.out.length) &&
            none_or(&p.fill, p.out.length) && p.out.length == p.x.length,
        decode(p), &p.out, &p.fill, &p.x);
}

static PyObject *take_packed(PyObject *module, PyObject *args) {
    PyObject *o;
    const char *name;
    if (!PyArg_ParseTuple(args, "OOOOs", &o, &o, &o, &o, &name)) return NULL;
    const Kernel *kernel = kernel_named(name);
    if (!kernel) return NULL;
    Array samples;
    RUN("bbIi",
        chooses(&p.picks, p.out.length, p.x.length) && p.out.width == (samples.length + 3) / 4 &&
            p.x.width >= 8 && chooses(&samples, samples.length, 4 * p.x.width),
        repack(&p, &samples, kernel->has_pext), &p.out, &p.x, &p.picks, &samples);
}

static PyObject *supported(PyObject *module, PyObject *unused) {
    const char *formats[] = {"(s)", "(ss)", "(sss)"};
    return Py_BuildValue(formats[n_kernels - 1], kernels[0].name, kernels[1].name,
                         kernels[2].name);
}

#define METHOD(name) {#name, name, METH_VARARGS, NULL}

static PyMethodDef methods[] = {
    METHOD(add_dense),    METHOD(gather_dense), METHOD(add_sparse), METHOD(gather_sparse),
    METHOD(add_packed),   METHOD(gather_packed), METHOD(count_packed), METHOD(take_packed),
    METHOD(copy_dense),   METHOD(add_gram),     METHOD(add_by_cell), METHOD(supported),
    METHOD(accumulate_halves), {NULL},
};

PyMODINIT_FUNC PyInit__kernel(void) {
    static PyModuleDef module = {PyModuleDef_HEAD_INIT, .m_name = "_kernel", .m_methods = methods};
    find_kernels();
    return PyModuleDef_Init(&module);
}
