// Matrix products. All matrices are row-major, and those of data are read where they lie.
#pragma once
#include "slots.h"

// The rows of a result that are summed at once. Their sums take half of the vector registers: eight
// of AVX2's sixteen, and sixteen of NEON's thirty-two. With AVX-512, eight keep the processor busy.
#ifdef __aarch64__
constexpr int ROWS_AT_ONCE = 16 / PARTS;
#else
constexpr int ROWS_AT_ONCE = 8 / PARTS;
#endif

// In float32, each lane of a vector holds two numbers, and so does twice the work.
typedef float Floats __attribute__((vector_size(8 * WIDTH)));
typedef float HalfFloats __attribute__((vector_size(4 * WIDTH)));
typedef uint32_t HalfBits __attribute__((vector_size(4 * WIDTH)));
struct __attribute__((packed)) FloatPair {
  uint64_t bits;
};

static INLINE Vector paired(Vector first, Vector second) {
  auto in_low_half = [](Vector x) {
    return __builtin_convertvector((HalfBits) __builtin_convertvector(x, HalfFloats), Bits);
  };
  return (Vector)(in_low_half(first) | in_low_half(second) << 32);
}
static INLINE Vector first_of(Vector pair) {
  const HalfBits low_halves = __builtin_convertvector((Bits)pair, HalfBits);
  return __builtin_convertvector((HalfFloats)low_halves, Vector);
}
static INLINE Vector second_of(Vector pair) { return first_of((Vector)((Bits)pair >> 32)); }

// Each returns sum + factor * x, for one kind of factor. With a FloatPair, all three hold pairs.
static INLINE Vector add_term(Vector sum, const Slot& factor, Vector x, int part) {
  return sum + AT(factor) * x;
}
static INLINE Vector add_term(Vector sum, double factor, Vector x, int) { return sum + factor * x; }
static INLINE Vector add_term(Vector sum, const FloatPair& factor, Vector x, int) {
  return (Vector)((Floats)sum + (Floats)(Bits{} + factor.bits) * (Floats)x);
}

// Entry (i, k) lies `i * row_step + k * column_step` bytes after the first.
template <class Entry>
struct Matrix {
  const void* first;
  int64_t row_step, column_step;
  INLINE const Entry& operator()(int64_t i, int64_t k) const {
    return *(const Entry*)((const char*)first + i * row_step + k * column_step);
  }
};

// Calls `finish(i, sum)` for each row i from `row` up to `rows`, with the sum over k of
// left(i, k) * right[k * stride]. The last few rows are taken in smaller groups.
template <int GROUP = ROWS_AT_ONCE, class Entry, class Finish>
static INLINE void multiply(Matrix<Entry> left, const Slot* right, int64_t stride, int64_t rows,
                            int64_t inner, Finish finish, int64_t row = 0) {
  for (; row + GROUP <= rows; row += GROUP) {
    Slot sums[GROUP];
    UNROLLED(i, GROUP) fill(sums[i], 0);
    const char* next_group = (const char*)&left(row + GROUP, 0);
    for (int64_t k = 0; k < inner; k++) {
      if (left.column_step == sizeof(Entry))  // the next rows then follow in memory
        __builtin_prefetch(next_group + k * GROUP * sizeof(Entry));
      UNROLLED(i, GROUP) EACH_PART
        AT(sums[i]) = add_term(AT(sums[i]), left(row + i, k), AT(right[k * stride]), part);
    }
    UNROLLED(i, GROUP) finish(row + i, sums[i]);
  }
  if constexpr (GROUP > 1) multiply<GROUP / 2>(left, right, stride, rows, inner, finish, row);
}

// out [rows, columns] = left [rows, inner] @ right [inner, columns]
template <class Entry>
static void product(Slot* out, const Entry* left, const Slot* right, int64_t rows, int64_t inner,
                    int64_t columns) {
  const Matrix<Entry> matrix{left, inner * (int64_t)sizeof(Entry), sizeof(Entry)};
  for (int64_t j = 0; j < columns; j++) {
    auto store = [&](int64_t i, const Slot& sum) { copy(out[i * columns + j], sum); };
    multiply(matrix, right + j, columns, rows, inner, store);
  }
}

// out [inner, columns] += transposed left [rows, inner] @ right [rows, columns]
static void add_transposed_product(Slot* out, const double* left, const Slot* right, int64_t rows,
                                   int64_t inner, int64_t columns) {
  const Matrix<double> matrix{left, sizeof(double), inner * (int64_t)sizeof(double)};
  for (int64_t j = 0; j < columns; j++) {
    auto add = [&](int64_t i, const Slot& sum) { EACH_PART AT(out[i * columns + j]) += AT(sum); };
    multiply(matrix, right + j, columns, inner, rows, add);
  }
}

// The next three functions do the same in float32.

// Lays `right` [inner, columns] out for `product_in_float32`: rows 0 and 1 as one row of pairs, and
// so on. An odd last row stays as it is.
static void pair_rows(Slot* out, const Slot* right, int64_t inner, int64_t columns) {
  for (int64_t k = 0; k < inner; k += 2)
    for (int64_t j = 0; j < columns; j++) {
      const Slot* upper = right + k * columns + j;
      EACH_PART AT(*out) = k + 1 < inner ? paired(AT(*upper), AT(upper[columns])) : AT(*upper);
      out++;
    }
}

static void product_in_float32(Slot* out, const float* left, const Slot* pairs, int64_t rows,
                               int64_t inner, int64_t columns) {
  const Matrix<FloatPair> matrix{left, inner * (int64_t)sizeof(float), sizeof(FloatPair)};
  for (int64_t j = 0; j < columns; j++) {
    auto store = [&](int64_t i, const Slot& sum) {
      EACH_PART {
        Vector total = first_of(AT(sum)) + second_of(AT(sum));
        if (inner % 2)
          total += (double)left[(i + 1) * inner - 1] * AT(pairs[inner / 2 * columns + j]);
        AT(out[i * columns + j]) = total;
      }
    };
    multiply(matrix, pairs + j, columns, rows, inner / 2, store);
  }
}

// `rows` is at most TILE, and the sums over tiles are in float64.
static void add_transposed_product_in_float32(Slot* out, const float* left, const Slot* right,
                                              int64_t rows, int64_t inner, int64_t columns) {
  const Matrix<FloatPair> matrix{left, sizeof(FloatPair), inner * (int64_t)sizeof(float)};
  for (int64_t j = 0; j < columns; j++) {
    Slot twice[TILE];
    for (int64_t k = 0; k < rows; k++)
      EACH_PART AT(twice[k]) = paired(AT(right[k * columns + j]), AT(right[k * columns + j]));
    auto add = [&](int64_t i, const Slot& sum) {
      EACH_PART AT(out[2 * i * columns + j]) += first_of(AT(sum));
      EACH_PART AT(out[(2 * i + 1) * columns + j]) += second_of(AT(sum));
    };
    multiply(matrix, twice, 1, inner / 2, rows, add);
    if (inner % 2 == 0) continue;
    Slot total;
    copy(total, out[(inner - 1) * columns + j]);
    for (int64_t k = 0; k < rows; k++)
      EACH_PART AT(total) += (double)left[(k + 1) * inner - 1] * AT(right[k * columns + j]);
    copy(out[(inner - 1) * columns + j], total);
  }
}

static void widen(double* out, const float* numbers, int64_t count) {
  int64_t i = 0;
  for (; i + WIDTH <= count; i += WIDTH) {
    __builtin_prefetch(numbers + count + i);  // the next tile
    UNROLLED(lane, WIDTH) out[i + lane] = numbers[i + lane];
  }
  for (; i < count; i++) out[i] = numbers[i];
}
