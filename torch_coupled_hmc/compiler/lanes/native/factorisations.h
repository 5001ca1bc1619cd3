// Cholesky factors and triangular solves, of small row-major matrices.
#pragma once
#include "functions.h"
#include "products.h"

// Column by column. The slot after the factor tells whether it failed.
static void cholesky(Slot* out, const Slot* matrix, int64_t n) {
  Slot& has_failed = out[n * n];
  fill(has_failed, 0);
  const Matrix<Slot> factor{out, n * (int64_t)sizeof(Slot), sizeof(Slot)};
  for (int64_t j = 0; j < n; j++) {
    for (int64_t i = 0; i < j; i++) fill(out[i * n + j], 0);
    auto subtract = [&](int64_t i, const Slot& sum) {
      EACH_PART AT(out[i * n + j]) = AT(matrix[i * n + j]) - AT(sum);
    };
    multiply(factor, out + j * n, 1, n, j, subtract, j);
    Slot& pivot = out[j * n + j];
    EACH_PART {
      AT(has_failed) = AT(pivot) > ZERO ? AT(has_failed) : ONE;
      AT(pivot) = square_root(AT(pivot));
      const Vector inverse = 1 / AT(pivot);
      for (int64_t i = j + 1; i < n; i++) AT(out[i * n + j]) *= inverse;
    }
  }
}

// Row by row, finds the `out` [n, columns] for which lower @ out = right.
static void solve(Slot* out, const Slot* lower, const Slot* right, int64_t n, int64_t columns) {
  const Matrix<Slot> transposed{out, sizeof(Slot), columns * (int64_t)sizeof(Slot)};
  for (int64_t i = 0; i < n; i++) {
    Slot inverse;
    EACH_PART AT(inverse) = 1 / AT(lower[i * n + i]);
    auto substitute = [&](int64_t j, const Slot& sum) {
      EACH_PART AT(out[i * columns + j]) = (AT(right[i * columns + j]) - AT(sum)) * AT(inverse);
    };
    multiply(transposed, lower + i * n, 1, columns, i, substitute);
  }
}
