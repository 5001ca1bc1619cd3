// The kernels of `lanes`, and the loop that runs a program of them. No lane reads another, so a
// row's result does not depend on its batch. This needs the vector extensions of GCC or Clang, and
// nothing of C++'s library or of OpenMP.
#include "factorisations.h"
#include "functions.h"
#include "products.h"
#include "rows.h"

#ifdef _WIN32
#define EXPORT extern "C" __declspec(dllexport)
#else
#define EXPORT extern "C"
#endif

// The kernels, each as X(name, formula). Python looks them up by name, so their order is free.
//
// To add an elementwise kernel, add it to one of the first two lists under the name of its `aten`
// operator, and add that name to `_ELEMENTWISE` in lowering.py. Comparisons give 1 or 0.
//   OF_VECTORS: a formula in vectors a, b and c, which may call those in functions.h.
//   OF_NUMBERS: a formula in the doubles x and y of one lane, which may call the C library.
//   OTHERS:     not elementwise. Each has a case in `execute`, and `Assembly` emits it. One that
//               cannot run tile by tile must be in `_NEVER_TILED` in scheduling.py.
#define OF_VECTORS(X)                                                                     \
  X(add, a + b) X(sub, a - b) X(mul, a * b) X(div, a / b) X(neg, -a) X(copy, a)           \
  X(lt, a < b ? ONE : ZERO) X(le, a <= b ? ONE : ZERO) X(eq, a == b ? ONE : ZERO)         \
  X(ne, a != b ? ONE : ZERO) X(where, a != ZERO ? b : c) X(fma, a + b * c)                \
  X(minimum, (a < b) | (a != a) ? a : b) X(maximum, (a > b) | (a != a) ? a : b)           \
  X(narrow, widened(narrowed(a)))                                                         \
  X(abs, magnitude(a)) X(sqrt, square_root(a)) X(pow, power(a, b))                        \
  X(exp, exponential(a)) X(expm1, exponential_minus_one(a))                               \
  X(log, logarithm(a)) X(log1p, logarithm_of_one_plus(a))                                 \
  X(tanh, hyperbolic_tangent(a)) X(sin, sine<0>(a)) X(cos, sine<1>(a))                    \
  X(erf, error_function(a)) X(erfc, complementary_error_function(a))                      \
  X(lgamma, log_gamma(a)) X(digamma, digamma(a))
#define OF_NUMBERS(X)                                                                     \
  X(floor, __builtin_floor(x)) X(trunc, __builtin_trunc(x)) X(tan, __builtin_tan(x))      \
  X(atan2, __builtin_atan2(x, y)) X(sinh, __builtin_sinh(x)) X(cosh, __builtin_cosh(x))   \
  X(asinh, __builtin_asinh(x))
#define OTHERS(X)                                                                         \
  X(load, ) X(gather, ) X(total, ) X(sum, ) X(amax, ) X(cumsum, ) X(product, )            \
  X(data_product, ) X(transposed_data_product, ) X(pair_rows, ) X(cholesky, ) X(solve, )  \
  X(read, ) X(write, ) X(call, ) X(pick, )

#define ENUMERATE(name, _) op_##name,
enum { OF_VECTORS(ENUMERATE) OF_NUMBERS(ENUMERATE) OTHERS(ENUMERATE) };
#define SPELL(name, _) #name " "
EXPORT const char* kernel_names() { return OF_VECTORS(SPELL) OF_NUMBERS(SPELL) OTHERS(SPELL); }

// scheduling.py and program.py fill these structs field by field, and must change with them.
// Element i of the tile that begins at `start` is slot `base + start * advance + i * stride`.
struct Operand { int32_t base, stride, advance; };
// `table` is a place in the program's `tables`, or the number of one of its `data` or `callees`.
struct Instruction { int32_t kernel, count, table, inner, columns; Operand out, in[3]; };
// Its instructions all finish one tile of their elements before any begins the next.
struct Loop { int32_t begin, end, count, tile; };
struct Data { const void* numbers; int64_t is_float32; };
struct Program {
  const Instruction* instructions;
  const Loop* loops;
  const int32_t* tables;
  const Data* data;
  const int32_t* sizes;  // of the inputs, which take the first slots, and then of the outputs
  const Program* const* callees;
  // The first tables list the slots of the outputs, and then of the inputs' next values. A program
  // that reads and writes by its own instructions has none of either.
  int64_t num_loops, num_inputs, num_outputs, first_carried, num_carried;
  int64_t first_renewed;  // the inputs from this one on have new rows for each step
  int64_t num_slots, num_own_slots;
};

static void evaluate(const Program& program, const Block& block, Slot* slots);

// Gives the first inputs their values for the next step.
static void carry(const Program& program, Slot* slots) {
  const int32_t* table = program.tables + program.first_carried;
  for (int64_t i = 0; i < program.num_carried; i++)
    if (table[i] != i) copy(slots[i], slots[table[i]]);
}

// Products with float32 data of so many columns are in float32. As in matrices.py.
constexpr int MIN_FLOAT32_COLUMNS = 24;

// Multiplies by `count` rows of the data, from row `start` on, a tile at a time. A product fills
// as many rows of `out`. A transposed one reads as many rows of `right`, and adds to `out`.
static void multiply_by_data(const Instruction& step, const Data& data, Slot* out,
                             const Slot* right, int64_t start, int64_t count) {
  const int64_t inner = step.inner, columns = step.columns;
  const bool is_transposed = step.kernel == op_transposed_data_product;
  if (is_transposed && !start) for (int64_t i = 0; i < inner * columns; i++) fill(out[i], 0);
  for (int64_t row = 0; row < count; row += TILE) {
    const int64_t rows = count - row < TILE ? count - row : TILE;
    const float* floats = (const float*)data.numbers + (start + row) * inner;
    const double* doubles = (const double*)data.numbers + (start + row) * inner;
    if (data.is_float32 && inner >= MIN_FLOAT32_COLUMNS) {
      if (is_transposed)
        add_transposed_product_in_float32(out, floats, right + row * columns, rows, inner, columns);
      else product_in_float32(out + row * columns, floats, right, rows, inner, columns);
      continue;
    }
    double tile[TILE * MIN_FLOAT32_COLUMNS];
    if (data.is_float32) {
      widen(tile, floats, rows * inner);
      doubles = tile;
    }
    if (is_transposed)
      add_transposed_product(out, doubles, right + row * columns, rows, inner, columns);
    else product(out + row * columns, doubles, right, rows, inner, columns);
  }
}

// Without `IS_TILED`, `start` is 0. A short step takes hardly longer than finding its operands, so
// the common kernels find only those that they use, and an untiled one adds no offset.
template <bool IS_TILED>
static INLINE void execute(const Program& program, const Block& block, const Instruction& step,
                           Slot* slots, int start, int count) {
  auto first = [&](const Operand& of) {
    return IS_TILED ? slots + of.base + (int64_t)start * of.advance : slots + of.base;
  };
#define FIND_OPERANDS                                                                     \
  Slot *out = first(step.out), *pa = first(step.in[0]), *pb = first(step.in[1]);          \
  Slot* pc = first(step.in[2]);                                                           \
  const int64_t sa = step.in[0].stride, sb = step.in[1].stride, sc = step.in[2].stride;   \
  const int32_t* table = program.tables + step.table + start
#define EACH for (int64_t i = 0; i < count; i++)
#define ON_VECTORS(name, formula)                                                         \
  case op_##name: {                                                                       \
    FIND_OPERANDS;                                                                        \
    EACH EACH_PART {                                                                      \
      const Vector &a = AT(pa[i * sa]), &b = AT(pb[i * sb]), &c = AT(pc[i * sc]);         \
      AT(out[i]) = formula;                                                               \
    }                                                                                     \
    return;                                                                               \
  }
#define ON_NUMBERS(name, formula)                                                         \
  case op_##name:                                                                         \
    EACH EACH_PART                                                                        \
      AT(out[i]) = by_lane([](double x, double y) { return formula; },                    \
                           AT(pa[i * sa]), AT(pb[i * sb]));                               \
    break;
  switch (step.kernel) { OF_VECTORS(ON_VECTORS) }
  FIND_OPERANDS;
  switch (step.kernel) {
    OF_NUMBERS(ON_NUMBERS)
    case op_load: {
      const Data& data = program.data[step.table];
      if (data.is_float32) EACH fill(out[i], ((const float*)data.numbers)[start + i]);
      else EACH fill(out[i], ((const double*)data.numbers)[start + i]);
      break;
    }
    case op_gather: EACH copy(out[i], slots[table[i]]); break;
    case op_total: {  // even and odd terms apart, so that an addition need not wait for the last
      Slot even, odd;
      fill(even, 0);
      fill(odd, 0);
      for (int64_t i = 0; i + 1 < count; i += 2) EACH_PART {
        AT(even) += AT(pa[i * sa]);
        AT(odd) += AT(pa[(i + 1) * sa]);
      }
      if (count % 2) EACH_PART AT(even) += AT(pa[(count - 1) * sa]);
      EACH_PART AT(*out) = (start ? AT(*out) : ZERO) + (AT(even) + AT(odd));
      break;
    }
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
      if (!start) for (int i = 0; i < step.inner; i++) fill(out[i], -INFINITE);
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
    case op_product: product(out, pb, pa, count, step.inner, step.columns); break;
    case op_data_product:
    case op_transposed_data_product:
      multiply_by_data(step, program.data[step.table], out, pa, start, count);
      break;
    case op_pair_rows: pair_rows(out, pa, count, step.columns); break;
    case op_cholesky: cholesky(out, pa, count); break;
    case op_solve: solve(out, pa, pb, count, step.columns); break;
    case op_read: block.read(out, step.inner, step.count, start, count); break;
    case op_write:
      block.write([=](int64_t i) { return pa + i * sa; }, step.inner, step.count, start, count);
      break;
    case op_pick:  // each lane takes its own one of `inner` candidates
      EACH for (int lane = 0; lane < LANES; lane++) {
        const double at = pa[i * sa][lane];
        out[i][lane] = at >= 0 && at < step.inner ? slots[table[i * step.inner + (int)at]][lane]
                                                  : __builtin_nan("");
      }
      break;
    case op_call: {  // takes `columns` steps, and keeps the first `inner` results of each
      const Program& callee = *program.callees[step.table];
      Slot* inner = slots + program.num_own_slots;
      EACH copy(inner[i], pa[i]);
      for (int64_t n = 0; n < step.columns; n++) {
        if (n) carry(callee, inner);
        evaluate(callee, block, inner);
        for (int i = 0; i < step.inner; i++) copy(out[n * step.inner + i], inner[callee.tables[i]]);
      }
    }
  }
}

static void run_in_tiles(const Program& program, const Block& block, Slot* slots, const Loop loop) {
  const Instruction *begin = program.instructions + loop.begin, *end = begin - loop.begin + loop.end;
  for (int start = 0; start < loop.count; start += loop.tile) {
    const int count = loop.count - start < loop.tile ? loop.count - start : loop.tile;
    for (const Instruction* step = begin; step < end; step++)
      execute<true>(program, block, *step, slots, start, count);
  }
}

static void evaluate(const Program& program, const Block& block, Slot* slots) {
  for (const Loop* loop = program.loops; loop < program.loops + program.num_loops; loop++) {
    if (loop->count > loop->tile) {
      run_in_tiles(program, block, slots, *loop);
      continue;
    }
    const Instruction* end = program.instructions + loop->end;
    for (const Instruction* step = program.instructions + loop->begin; step < end; step++)
      execute<false>(program, block, *step, slots, 0, step->count);
  }
}

// So many steps of a program on so many rows, shared among workers. As in program.py.
struct Job {
  const Program* program;
  // The inputs [num_rows, size], and then the renewed inputs and the outputs, which are
  // [num_steps, num_rows, size]. An output may be null.
  void* const* arrays;
  Slot* memory;  // for each worker, a slot for its Place and then `num_slots`
  int64_t is_float32, num_rows, num_steps, num_workers;
  int64_t rows_per_claim;  // a multiple of LANES
  int64_t steps_per_round;
  // Threads change the rest atomically. All begin at 0, and `next_worker` does so in each round.
  int64_t next_worker, next_row, num_finished, is_resumed;
};
// A worker has claimed the rows up to `end`, and its block of them begins at `row`.
struct Place { int64_t row, end, step; };

static int64_t fetch_and_add(int64_t& counter, int64_t amount) {
  return __atomic_fetch_add(&counter, amount, __ATOMIC_RELAXED);
}

static void take_step(const Job& job, const Place& place, Slot* slots) {
  const Program& program = *job.program;
  const int used = place.end - place.row < LANES ? place.end - place.row : LANES;
  const Block block{job.arrays, job.is_float32 != 0, place.row + place.step * job.num_rows, used};
  const int32_t* sizes = program.sizes;
  for (int64_t at = 0, slot = 0; at < program.num_inputs; slot += sizes[at++])
    if (place.step == 0 || at >= program.first_renewed)
      block.read(slots + slot, at, sizes[at], 0, sizes[at]);
  evaluate(program, block, slots);
  const int32_t* table = program.tables;
  for (int64_t at = program.num_inputs; at < program.num_inputs + program.num_outputs; at++) {
    auto slot = [=](int64_t i) { return slots + table[i]; };
    if (job.arrays[at]) block.write(slot, at, sizes[at], 0, sizes[at]);
    table += sizes[at];
  }
  carry(program, slots);
}

// Takes one worker's steps for a round, and returns whether it has run out of rows.
static bool take_steps(Job& job, Place& place, Slot* slots) {
  for (int64_t num_taken = 0;; num_taken++) {
    if (place.row >= place.end) {
      place.row = fetch_and_add(job.next_row, job.rows_per_claim);
      const int64_t end = place.row + job.rows_per_claim;
      place.end = end < job.num_rows ? end : job.num_rows;
      if (place.row >= place.end) return true;
    }
    if (num_taken == job.steps_per_round) return false;
    take_step(job, place, slots);
    if (++place.step == job.num_steps) {
      place.step = 0;
      place.row += LANES;
    }
  }
}

// Does a round of the job. Any number of threads may call this at once.
EXPORT void work(Job* job) {
  for (int64_t worker; (worker = fetch_and_add(job->next_worker, 1)) < job->num_workers;) {
    Slot* memory = job->memory + worker * (1 + job->program->num_slots);
    Place& place = *(Place*)memory;
    if (!job->is_resumed) place = {};
    if (take_steps(*job, place, memory + 1)) fetch_and_add(job->num_finished, 1);
  }
}
