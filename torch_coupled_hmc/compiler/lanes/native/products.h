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
// A transposed product has short sums, whose start and end cost less if more go at once.
constexpr int COLUMNS_AT_ONCE = ROWS_AT_ONCE * 3 / 2;

// In float32, each lane of a vector holds two numbers, and so does twice the work.
typedef float Floats __attribute__((vector_size(8 * WIDTH)));
struct __attribute__((packed)) FloatPair {
  uint64_t bits;
};
struct PairedSlot {
  Floats parts[PARTS];
};

static INLINE Vector paired(Vector first, Vector second) {
  const HalfFloats low = narrowed(first), high = narrowed(second);
#if WIDTH == 8
  return (Vector)(_mm512_cvtepu32_epi64((__m256i)low) | _mm512_cvtepu32_epi64((__m256i)high) << 32);
#elif WIDTH == 4
  return (Vector)(_mm256_cvtepu32_epi64((__m128i)low) | _mm256_cvtepu32_epi64((__m128i)high) << 32);
#else
  return (Vector)Floats{low[0], high[0], low[1], high[1]};
#endif
}

// Returns the first or the second number of each pair.
template <int WHICH>
static INLINE Vector one_of(Floats pairs) {
#if WIDTH == 8
  return widened((HalfFloats)_mm512_cvtepi64_epi32((__m512i)((Bits)pairs >> 32 * WHICH)));
#elif WIDTH == 4
  const __m256 sorted = _mm256_permutevar8x32_ps(pairs, _mm256_setr_epi32(0, 2, 4, 6, 1, 3, 5, 7));
  return widened(WHICH ? _mm256_extractf128_ps(sorted, 1) : _mm256_castps256_ps128(sorted));
#else
  return widened(HalfFloats{pairs[WHICH], pairs[2 + WHICH]});
#endif
}

// Each adds factor * x to a sum, for one kind of factor. With a FloatPair, x holds pairs too.
static INLINE void add_term(Slot& sum, const Slot& factor, const Slot& x) {
  EACH_PART AT(sum) += AT(factor) * AT(x);
}
static INLINE void add_term(Slot& sum, double factor, const Slot& x) {
  EACH_PART AT(sum) += factor * AT(x);
}
static INLINE void add_term(PairedSlot& sum, const FloatPair& factor, const Slot& x) {
  EACH_PART AT(sum) += (Floats)(Bits{} + factor.bits) * (Floats)AT(x);
}

template <class Entry>
struct SumOf { typedef Slot Type; };
template <>
struct SumOf<FloatPair> { typedef PairedSlot Type; };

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
    typename SumOf<Entry>::Type sums[GROUP];
    UNROLLED(i, GROUP) EACH_PART AT(sums[i]) = __typeof__(AT(sums[i])){};
    const char* next_group = (const char*)&left(row + GROUP, 0);
    for (int64_t k = 0; k < inner; k++) {
      if (left.column_step == sizeof(Entry))  // the next rows then follow in memory
        __builtin_prefetch(next_group + k * GROUP * sizeof(Entry));
      UNROLLED(i, GROUP) add_term(sums[i], left(row + i, k), right[k * stride]);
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
    multiply<COLUMNS_AT_ONCE>(matrix, right + j, columns, inner, rows, add);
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
    auto store = [&](int64_t i, const PairedSlot& sum) {
      EACH_PART {
        Vector total = one_of<0>(AT(sum)) + one_of<1>(AT(sum));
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
    auto add = [&](int64_t i, const PairedSlot& sum) {
      EACH_PART AT(out[2 * i * columns + j]) += one_of<0>(AT(sum));
      EACH_PART AT(out[(2 * i + 1) * columns + j]) += one_of<1>(AT(sum));
    };
    multiply<COLUMNS_AT_ONCE>(matrix, twice, 1, inner / 2, rows, add);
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
    store(out + i, load(numbers + i));
  }
  for (; i < count; i++) out[i] = numbers[i];
}
