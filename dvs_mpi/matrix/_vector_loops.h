/* The loops that use vector registers. _kernel.c includes this once for each instruction set, with
 * LANES doubles to a register, EACH to list that many elements, the attributes TARGET and
 * INTEGER_TARGET, and NAMED to tell the copies apart.
 *
 * The INLINE functions take constants, such as the element type, and the compiler makes a loop
 * without branches for each.
 */
#define Vec NAMED(Vec)
#define Bits NAMED(Bits)
typedef double Vec __attribute__((vector_size(8 * LANES)));
typedef int64_t Bits __attribute__((vector_size(8 * LANES)));

#define CHOSEN(mask, a, b) (Vec)(((Bits)(a) & (mask)) | ((Bits)(b) & ~(mask)))
#define FETCH(address) __builtin_prefetch(address, 0, 1) /* for the next tiles, sparing L1 */

#define Real double
#define Whole int64_t
#define TYPED(name) NAMED(name)
#include "_dense_loops.h"

#define SINGLE
#define Real float
#define Whole int32_t
#define TYPED(name) NAMED(name##_single)
#include "_dense_loops.h"
#undef SINGLE

#include "_cell_loops.h"
#include "_gram_loops.h"
#include "_packed_loops.h"

#undef Vec
#undef Bits
#undef LANES
#undef EACH
#undef TARGET
#undef INTEGER_TARGET
#undef NAMED
