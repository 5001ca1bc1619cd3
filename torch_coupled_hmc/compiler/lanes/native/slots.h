// A slot holds one number for each of eight rows, in the processor's own vectors. Compilers would
// split a wider vector through memory.
#pragma once
#include <stdint.h>

#if defined(__AVX512F__)
#define WIDTH 8
#elif defined(__AVX__)
#define WIDTH 4
#else  // NEON, SSE2, and whatever the compiler makes of two doubles elsewhere
#define WIDTH 2
#endif

constexpr int LANES = 8;  // as in program.py
constexpr int PARTS = LANES / WIDTH;
constexpr int TILE = 32;  // as in scheduling.py

typedef double Vector __attribute__((vector_size(8 * WIDTH)));
typedef uint64_t Bits __attribute__((vector_size(8 * WIDTH)));
constexpr Vector ZERO = {};
constexpr Vector ONE = ZERO + 1;
constexpr double INFINITE = __builtin_inf();

#define INLINE __attribute__((always_inline)) inline
#define UNROLLED(index, end) _Pragma("GCC unroll 16") for (int index = 0; index < (end); index++)
#define EACH_PART UNROLLED(part, PARTS)
#define AT(slot) (slot).parts[part]

struct Slot {
  Vector parts[PARTS];
  INLINE double& operator[](int lane) { return ((double*)parts)[lane]; }
  INLINE double operator[](int lane) const { return ((const double*)parts)[lane]; }
};

// Unlike adding zero, subtracting it keeps the sign of -0.0, so it costs no instruction.
static INLINE Vector all(double number) { return number - ZERO; }
static INLINE void fill(Slot& out, double number) { EACH_PART AT(out) = all(number); }
static INLINE void copy(Slot& out, const Slot& slot) { EACH_PART AT(out) = AT(slot); }
