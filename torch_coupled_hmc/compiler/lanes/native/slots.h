// A slot holds one number for each of eight rows, in the processor's own vectors. Compilers would
// split a wider vector through memory.
#pragma once
#include <stdint.h>

#ifdef __AVX2__
#include <immintrin.h>
#endif

#if defined(__AVX512F__)
#define WIDTH 8
#elif defined(__AVX2__)
#define WIDTH 4
#else  // NEON, SSE2, and whatever the compiler makes of two doubles elsewhere
#define WIDTH 2
#endif

constexpr int LANES = 8;  // as in program.py
constexpr int PARTS = LANES / WIDTH;
constexpr int TILE = 32;  // as in scheduling.py

typedef double Vector __attribute__((vector_size(8 * WIDTH)));
typedef uint64_t Bits __attribute__((vector_size(8 * WIDTH)));
typedef float HalfFloats __attribute__((vector_size(4 * WIDTH)));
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

static INLINE HalfFloats narrowed(Vector x) { return __builtin_convertvector(x, HalfFloats); }

// GCC would convert half of the lanes at a time, through memory.
static INLINE Vector widened(HalfFloats x) {
#if WIDTH == 8
  return _mm512_cvtps_pd(x);
#elif WIDTH == 4
  return _mm256_cvtps_pd(x);
#else
  return __builtin_convertvector(x, Vector);
#endif
}

// These move a vector's worth of neighbouring numbers, wherever they begin.
typedef Vector LooseVector __attribute__((aligned(sizeof(double))));
typedef HalfFloats LooseFloats __attribute__((aligned(sizeof(float))));
static INLINE Vector load(const double* at) { return *(const LooseVector*)at; }
static INLINE Vector load(const float* at) { return widened(*(const LooseFloats*)at); }
static INLINE void store(double* at, Vector x) { *(LooseVector*)at = x; }
static INLINE void store(float* at, Vector x) { *(LooseFloats*)at = narrowed(x); }
