// The kernels of `lanes`, and the loop that runs a program of them. A slot holds one number for
// each of eight rows. No lane reads another, so a row's result does not depend on its batch.
#include <math.h>
#include <stdint.h>
#ifdef _OPENMP
#include <omp.h>
#else
static int omp_get_thread_num() { return 0; }
#endif

#ifdef VECTOR_MATH  // glibc has these, but declares them only under -ffast-math
#define VECTOR(name) extern "C" __attribute__((simd("notinbranch"))) double name(double) noexcept;
VECTOR(exp) VECTOR(expm1) VECTOR(log) VECTOR(log1p)
VECTOR(sin) VECTOR(cos) VECTOR(erf) VECTOR(erfc)
#endif

// A slot is made of the processor's own vectors, since compilers split wider ones through memory.
#if defined(__AVX512F__)
#define WIDTH 8
#define LOW_HALVES 0, 8, 1, 9, 2, 10, 3, 11
#define HIGH_HALVES 4, 12, 5, 13, 6, 14, 7, 15
#elif defined(__AVX__)
#define WIDTH 4
#define LOW_HALVES 0, 4, 1, 5
#define HIGH_HALVES 2, 6, 3, 7
#else
#define WIDTH 2
#define LOW_HALVES 0, 2
#define HIGH_HALVES 1, 3
#endif
constexpr int LANES = 8, BLOCK = 8, PARTS = LANES / WIDTH;
typedef double Vector __attribute__((vector_size(8 * WIDTH)));
constexpr Vector ZERO = {}, ONE = ZERO + 1;

#define INLINE __attribute__((always_inline)) inline
#define UNROLLED(index, end) _Pragma("GCC unroll 8") for (int index = 0; index < end; index++)

struct Slot {
  Vector parts[PARTS];
  INLINE double& operator[](int lane) { return ((double*)parts)[lane]; }
  INLINE double operator[](int lane) const { return ((const double*)parts)[lane]; }
};
// The part of a slot that a vector holds; or a number, which is the same in every lane.
static INLINE Vector part_of(const Slot& slot, int part) { return slot.parts[part]; }
static INLINE double part_of(double number, int) { return number; }
#define EACH_PART UNROLLED(part, PARTS)
#define AT(slot) (slot).parts[part]

static INLINE void fill(Slot& out, double number) { EACH_PART AT(out) = number * ONE; }
static INLINE void copy(Slot& out, const Slot& slot) { EACH_PART AT(out) = AT(slot); }

static double log_gamma(double x) {
  int sign;
  return lgamma_r(x, &sign);
}

// Rounded as torch's is near 1, where bijections take its square from 1.
static inline double hyperbolic_tangent(double x) {
  const double size = fabs(x), rise = expm1(2 * (size > 30 ? 30 : size));
  const double share = (size > 0.55 ? 2 : rise) / (rise + 2);
  return copysign(size > 0.55 ? 1 - share : share, x);
}

// By reflection, recurrence and the asymptotic series.
static double digamma(double x) {
  if (x == 0) return copysign(INFINITY, -x);
  if (x < 0) return x == trunc(x) ? NAN : digamma(1 - x) - M_PI / tan(M_PI * (x - trunc(x)));
  double sum = 0;
  for (; x < 12; x += 1) sum -= 1 / x;
  double z = 1 / (x * x);
  double tail = 1. / 240 - z * (1. / 132 - z * (691. / 32760));
  return sum + log(x) - 0.5 / x - z * (1. / 12 - z * (1. / 120 - z * (1. / 252 - z * tail)));
}

// The kernels, each as X(name, formula). Python looks them up by name, so their order is free.
//
// To add an elementwise kernel, add it to one of the first two lists under the name of its `aten`
// operator, and add that name to `_ELEMENTWISE` in lowering.py. Comparisons give 1 or 0.
//   OF_SLOTS:   a formula in vectors a, b and c, for what vector arithmetic can express.
//   OF_NUMBERS: a formula in the doubles x and y of one lane, which may call any C function.
//               If glibc has a vector form of that function, declare it with VECTOR above.
//   OTHERS:     not elementwise. Each has a case in `execute`, and `Assembly` emits it. One that
//               cannot run tile by tile must be in `_NEVER_TILED` in scheduling.py.
#define OF_SLOTS(X)                                                                       \
  X(add, a + b) X(sub, a - b) X(mul, a * b) X(div, a / b) X(neg, -a) X(copy, a)           \
  X(lt, a < b ? ONE : ZERO) X(le, a <= b ? ONE : ZERO) X(eq, a == b ? ONE : ZERO)         \
  X(ne, a != b ? ONE : ZERO) X(where, a != ZERO ? b : c) X(fma, a + b * c)                \
  X(minimum, (a < b) | (a != a) ? a : b) X(maximum, (a > b) | (a != a) ? a : b)
#define OF_NUMBERS(X)                                                                     \
  X(abs, fabs(x)) X(sqrt, sqrt(x)) X(floor, floor(x)) X(trunc, trunc(x)) X(exp, exp(x))   \
  X(expm1, expm1(x)) X(log, log(x)) X(log1p, log1p(x)) X(tanh, hyperbolic_tangent(x))     \
  X(sin, sin(x)) X(cos, cos(x)) X(erf, erf(x)) X(erfc, erfc(x)) X(lgamma, log_gamma(x))   \
  X(digamma, digamma(x)) X(pow, pow(x, y)) X(atan2, atan2(x, y)) X(sinh, sinh(x))         \
  X(cosh, cosh(x)) X(tan, tan(x)) X(asinh, asinh(x)) X(narrow, (float)x)
#define OTHERS(X)                                                                         \
  X(load, ) X(gather, ) X(sum, ) X(amax, ) X(cumsum, ) X(product, ) X(data_product, )     \
  X(cholesky, ) X(solve, ) X(call, )

#define ENUMERATE(name, _) op_##name,
enum { OF_SLOTS(ENUMERATE) OF_NUMBERS(ENUMERATE) OTHERS(ENUMERATE) };
#define SPELL(name, _) #name " "
extern "C" const char* kernel_names() { return OF_SLOTS(SPELL) OF_NUMBERS(SPELL) OTHERS(SPELL); }

// The names, among `INSTRUCTION_SETS` in building.py, of those that can run here. These tests also
// ask whether the operating system saves the wide registers.
extern "C" const char* instruction_sets() {
#ifdef __x86_64__
#define HAS __builtin_cpu_supports
  __builtin_cpu_init();
  if (HAS("avx2") && HAS("fma")) {
    if (HAS("avx512f") && HAS("avx512dq") && HAS("avx512vl")) return "avx512 avx2 baseline";
    return "avx2 baseline";
  }
#endif
  return "baseline";
}

// scheduling.py and program.py fill these structs field by field, and must change with them.
// Element i of the tile that begins at `start` is slot `base + start * advance + i * stride`.
struct Operand { int32_t base, stride, advance; };
struct Instruction { int32_t kernel, count, table, inner, columns; Operand out, in[3]; };
// Its instructions all finish one tile of their elements before any begins the next.
struct Loop { int32_t begin, end, count, tile; };
struct Program {
  const Instruction* instructions;
  const Loop* loops;
  const int32_t* tables;
  const double* data;
  const int32_t* sizes;  // of the inputs, which take the first slots, and then of the outputs
  const Program* callee;
  // The first tables list the slots of the outputs, and then of the inputs' next values.
  int64_t num_loops, num_inputs, num_outputs, num_carried, num_slots, num_own_slots;
};

static void evaluate(const Program& program, Slot* slots);

// `left` is packed as [rows / BLOCK, inner, BLOCK].
template <class Entry>
static void multiply(Slot* out, const Entry* left, const Slot* right, int rows, int inner, int n) {
  constexpr int AT_ONCE = BLOCK / PARTS;  // so that the sums fit in eight registers
  for (int row = 0; row < rows; row += BLOCK, left += BLOCK * inner)
    for (int column = 0; column < n; column++)
      for (int first = 0; first < BLOCK; first += AT_ONCE) {
        Slot sums[AT_ONCE];
        UNROLLED(i, AT_ONCE) fill(sums[i], 0);
        for (int k = 0; k < inner; k++) {
          const Entry* factors = left + k * BLOCK + first;
          __builtin_prefetch(factors + 64 * BLOCK);
          UNROLLED(i, AT_ONCE) EACH_PART
            AT(sums[i]) += part_of(factors[i], part) * AT(right[k * n + column]);
        }
        UNROLLED(i, AT_ONCE) copy(out[(row + first + i) * n + column], sums[i]);
      }
}

// The slot after the factor tells whether it failed.
static void cholesky(Slot* out, const Slot* matrix, int n) {
  Slot& has_failed = out[n * n];
  fill(has_failed, 0);
  for (int j = 0; j < n; j++) {
    Slot inverse;
    for (int i = 0; i < j; i++) fill(out[i * n + j], 0);
    for (int i = j; i < n; i++) {
      Slot rest;
      copy(rest, matrix[i * n + j]);
      for (int k = 0; k < j; k++) EACH_PART AT(rest) -= AT(out[i * n + k]) * AT(out[j * n + k]);
      if (i == j) {
        EACH_PART AT(has_failed) = AT(rest) > ZERO ? AT(has_failed) : ONE;
        copy(out[j * n + j], rest);
        for (int lane = 0; lane < LANES; lane++) out[j * n + j][lane] = sqrt(out[j * n + j][lane]);
        EACH_PART AT(inverse) = 1 / AT(out[j * n + j]);
      } else {
        EACH_PART AT(out[i * n + j]) = AT(rest) * AT(inverse);
      }
    }
  }
}

static void solve(Slot* out, const Slot* lower, const Slot* right, int n, int columns) {
  for (int i = 0; i < n; i++) {
    Slot inverse;
    EACH_PART AT(inverse) = 1 / AT(lower[i * n + i]);
    for (int j = 0; j < columns; j++) {
      Slot rest;
      copy(rest, right[i * columns + j]);
      for (int k = 0; k < i; k++)
        EACH_PART AT(rest) -= AT(lower[i * n + k]) * AT(out[k * columns + j]);
      EACH_PART AT(out[i * columns + j]) = AT(rest) * AT(inverse);
    }
  }
}

static INLINE void execute(
    const Program& program, const Instruction& step, Slot* slots, int start, int count) {
  auto first = [&](const Operand& of) { return slots + of.base + (int64_t)start * of.advance; };
  Slot *out = first(step.out), *pa = first(step.in[0]), *pb = first(step.in[1]);
  Slot* pc = first(step.in[2]);
  const int64_t sa = step.in[0].stride, sb = step.in[1].stride, sc = step.in[2].stride;
  const int32_t* table = program.tables + step.table + start;
  const double* data = program.data + step.table;
#define EACH for (int64_t i = 0; i < count; i++)
#define ON_SLOTS(name, formula)                                                           \
  case op_##name:                                                                         \
    EACH EACH_PART {                                                                      \
      const Vector &a = AT(pa[i * sa]), &b = AT(pb[i * sb]), &c = AT(pc[i * sc]);         \
      AT(out[i]) = formula;                                                               \
    }                                                                                     \
    break;
#define ON_NUMBERS(name, formula)                                                         \
  case op_##name:                                                                         \
    EACH {                                                                                \
      const double *a = (double*)(pa + i * sa), *b = (double*)(pb + i * sb);              \
      _Pragma("omp simd simdlen(WIDTH)") for (int lane = 0; lane < LANES; lane++) {       \
        const double x = a[lane], y = b[lane];                                            \
        ((double*)(out + i))[lane] = formula;                                             \
      }                                                                                   \
    }                                                                                     \
    break;
  switch (step.kernel) {
    OF_SLOTS(ON_SLOTS)
    OF_NUMBERS(ON_NUMBERS)
    case op_load: EACH fill(out[i], data[start + i]); break;
    case op_gather: EACH copy(out[i], slots[table[i]]); break;
    case op_sum:  // into `inner` slots; a run of terms for one slot stays in registers
      if (!start) for (int i = 0; i < step.inner; i++) fill(out[i], 0);
      for (int64_t i = 0; i < count;) {
        const int32_t target = table[i];
        Slot total;
        copy(total, pa[i * sa]);
        while (++i < count && table[i] == target) EACH_PART AT(total) += AT(pa[i * sa]);
        EACH_PART AT(out[target]) += AT(total);
      }
      break;
    case op_amax:
      if (!start) for (int i = 0; i < step.inner; i++) fill(out[i], -INFINITY);
      EACH EACH_PART {
        const Vector a = AT(pa[i * sa]), b = AT(out[table[i]]);
        AT(out[table[i]]) = (a > b) | (a != a) ? a : b;
      }
      break;
    case op_cumsum:
      for (int64_t row = 0; row < count; row += step.inner) {
        Slot total;
        fill(total, 0);
        for (int64_t i = row; i < row + step.inner; i++)
          EACH_PART AT(out[i]) = AT(total) += AT(pa[i]);
      }
      break;
    case op_product: multiply(out, pb, pa, count, step.inner, step.columns); break;
    case op_data_product: multiply(out, data, pa, count, step.inner, step.columns); break;
    case op_cholesky: cholesky(out, pa, count); break;
    case op_solve: solve(out, pa, pb, count, step.columns); break;
    case op_call: {
      Slot* inner = slots + program.num_own_slots;
      EACH copy(inner[i], pa[i]);
      evaluate(*program.callee, inner);
      for (int i = 0; i < step.inner; i++) copy(out[i], inner[program.callee->tables[i]]);
    }
  }
}

static void evaluate(const Program& program, Slot* slots) {
  for (const Loop* loop = program.loops; loop < program.loops + program.num_loops; loop++)
    for (int start = 0; start < loop->count; start += loop->tile)
      for (int at = loop->begin; at < loop->end; at++) {
        const Instruction& step = program.instructions[at];
        const int left = step.count - start;
        execute(program, step, slots, start, left < loop->tile ? left : loop->tile);
      }
}

#ifdef __clang__
#define SHUFFLE(a, b, places) __builtin_shufflevector(a, b, places)
#else
typedef int64_t Places __attribute__((vector_size(8 * WIDTH)));
#define SHUFFLE(a, b, places) __builtin_shuffle(a, b, Places{places})
#endif

// By one perfect shuffle for each doubling of the width.
static INLINE void transpose(Vector (&square)[WIDTH]) {
  UNROLLED(round, __builtin_ctz(WIDTH)) {
    Vector next[WIDTH];
    UNROLLED(i, WIDTH / 2) {
      next[2 * i] = SHUFFLE(square[i], square[i + WIDTH / 2], LOW_HALVES);
      next[2 * i + 1] = SHUFFLE(square[i], square[i + WIDTH / 2], HIGH_HALVES);
    }
    UNROLLED(i, WIDTH) square[i] = next[i];
  }
}

// A vector's worth of neighbours in a row, wherever they begin.
template <class Number>
struct Piece {
  typedef Number Type __attribute__((vector_size(WIDTH * sizeof(Number)), aligned(sizeof(Number))));
};

// Both move squares if they can, of which the last may overlap the one before.
template <class Number>
static void read_rows(Slot* slots, const Number* rows, int64_t size, int used) {
  typedef typename Piece<Number>::Type Type;
  if (used < LANES || size < WIDTH) {
    for (int lane = 0; lane < LANES; lane++)
      for (int64_t i = 0; i < size; i++) slots[i][lane] = rows[(lane < used ? lane : 0) * size + i];
    return;
  }
  for (int64_t next = 0; next < size; next += WIDTH) {
    const int64_t from = next + WIDTH <= size ? next : size - WIDTH;
    EACH_PART {
      const Number* corner = rows + part * WIDTH * size + from;
      Vector square[WIDTH];
      UNROLLED(i, WIDTH) square[i] = __builtin_convertvector(*(Type*)(corner + i * size), Vector);
      transpose(square);
      UNROLLED(i, WIDTH) AT(slots[from + i]) = square[i];
    }
  }
}

template <class Number>
static void write_rows(Number* rows, const Slot* slots, const int32_t* table, int64_t size,
                       int used) {
  typedef typename Piece<Number>::Type Type;
  if (used == LANES && size == 1) {
    EACH_PART *(Type*)(rows + part * WIDTH) = __builtin_convertvector(AT(slots[*table]), Type);
  } else if (used < LANES || size < WIDTH) {
    for (int lane = 0; lane < used; lane++)
      for (int64_t i = 0; i < size; i++) rows[lane * size + i] = slots[table[i]][lane];
  } else {
    for (int64_t next = 0; next < size; next += WIDTH) {
      const int64_t from = next + WIDTH <= size ? next : size - WIDTH;
      EACH_PART {
        Number* corner = rows + part * WIDTH * size + from;
        Vector square[WIDTH];
        UNROLLED(i, WIDTH) square[i] = AT(slots[table[from + i]]);
        transpose(square);
        UNROLLED(i, WIDTH) {
          __builtin_prefetch(corner + i * size + 4 * LANES, 1);
          *(Type*)(corner + i * size) = __builtin_convertvector(square[i], Type);
        }
      }
    }
  }
}

template <class Number>
static void run_block(const Program& program, Number** arrays, int64_t first, int64_t num_rows,
                      int num_steps, Slot* slots) {
  const int used = num_rows - first < LANES ? num_rows - first : LANES;
  const int32_t* sizes = program.sizes;
  for (int64_t at = 0, slot = 0; at < program.num_inputs; slot += sizes[at++])
    read_rows(slots + slot, arrays[at] + first * sizes[at], sizes[at], used);
  for (int64_t step = 0; step < num_steps; step++) {
    evaluate(program, slots);
    const int32_t* table = program.tables;
    for (int64_t at = program.num_inputs; at < program.num_inputs + program.num_outputs; at++) {
      const int64_t size = sizes[at], row = step * num_rows + first;
      if (arrays[at]) write_rows(arrays[at] + row * size, slots, table, size, used);
      table += size;
    }
    for (int64_t i = 0; i < program.num_carried; i++) copy(slots[i], slots[table[i]]);
  }
}

// `arrays` are the inputs [num_rows, size] and the outputs [num_steps, num_rows, size], of which
// any may be null. `memory` has `num_slots` for each thread.
extern "C" void run(const Program& program, void** arrays, bool are_floats, int64_t num_rows,
                    int num_steps, Slot* memory, int num_threads) {
#pragma omp parallel for schedule(guided) num_threads(num_threads) if (num_threads > 1)
  for (int64_t first = 0; first < num_rows; first += LANES) {
    Slot* slots = memory + omp_get_thread_num() * program.num_slots;
    if (are_floats) run_block(program, (float**)arrays, first, num_rows, num_steps, slots);
    else run_block(program, (double**)arrays, first, num_rows, num_steps, slots);
  }
}
