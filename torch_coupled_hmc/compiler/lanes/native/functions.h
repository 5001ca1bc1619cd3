// Elementary functions of vectors. Only recent glibc has such a library, so a wheel needs its own.
// Each reduces its argument to a short interval and sums a series there. tests/compiler/
// test_functions.py holds them to their accuracy.
#pragma once
#include "slots.h"

constexpr double NOT_A_NUMBER = __builtin_nan("");
constexpr double PI = 3.141592653589793;
constexpr uint64_t SIGN_BIT = 1ull << 63;
constexpr int MANTISSA_BITS = 52;
constexpr int EXPONENT_BIAS = 1023;
// Adding this rounds a number to an integer, which then stands in the low bits of the sum.
constexpr double ROUNDER = 0x1.8p52;
// Constants in pieces of 32 bits, whose small multiples are exact (Cody and Waite 1980).
constexpr double LOG_2[] = {0x1.62e42feep-1, 0x1.a39ef35793c76p-33};
constexpr double HALF_PI[] = {0x1.921fb544p0, 0x1.0b4611a6p-34, 0x1.3198a2e037073p-69};

// Applies a function of one double, or of two, to each lane.
template <class Function, class... Vectors>
static INLINE Vector by_lane(Function function, Vectors... operands) {
  Vector result;
  UNROLLED(lane, WIDTH) result[lane] = function(operands[lane]...);
  return result;
}

template <class Mask>
static INLINE bool is_any(Mask mask) {
  int64_t found = 0;
  UNROLLED(lane, WIDTH) found |= mask[lane];
  return found;
}

static INLINE Vector magnitude(Vector x) { return (Vector)((Bits)x & ~SIGN_BIT); }
static INLINE Vector with_sign_of(Vector x, Vector size) {
  return (Vector)((Bits)size | ((Bits)x & SIGN_BIT));
}
static INLINE Vector square_root(Vector x) {
  return by_lane([](double a) { return __builtin_sqrt(a); }, x);
}
// Both keep a NaN.
static INLINE Vector at_most(Vector x, double limit) { return all(limit) < x ? all(limit) : x; }
static INLINE Vector at_least(Vector x, double limit) { return all(limit) > x ? all(limit) : x; }

// The constant term comes first. Even and odd terms are summed apart, which halves the wait.
template <int N>
static INLINE Vector polynomial(Vector x, const double (&coefficients)[N]) {
  const Vector square = x * x;
  Vector sums[2];
  sums[(N - 1) % 2] = all(coefficients[N - 1]);
  sums[N % 2] = all(coefficients[N - 2]);
#pragma GCC unroll 32
  for (int i = N - 3; i >= 0; i--) sums[i % 2] = sums[i % 2] * square + coefficients[i];
  return sums[0] + x * sums[1];
}

constexpr double factorial(int n) { return n ? n * factorial(n - 1) : 1; }

// 2 ** n, given n + ROUNDER, for the n of a normal double.
static INLINE Vector power_of_two(Vector rounded) {
  return (Vector)(((Bits)rounded + EXPONENT_BIAS) << MANTISSA_BITS);
}

// exp(x) = 2 ** n * (1 + rise)
struct Exponential {
  Vector n, rise;
};

static INLINE Exponential split_exponential(Vector x) {
  static constexpr double TAYLOR[] = {
      1 / factorial(2),  1 / factorial(3),  1 / factorial(4),  1 / factorial(5),
      1 / factorial(6),  1 / factorial(7),  1 / factorial(8),  1 / factorial(9),
      1 / factorial(10), 1 / factorial(11), 1 / factorial(12), 1 / factorial(13)};
  const Vector n = (x * (1 / (LOG_2[0] + LOG_2[1])) + ROUNDER) - ROUNDER;
  const Vector rest = (x - n * LOG_2[0]) - n * LOG_2[1];
  return {n, rest + rest * rest * polynomial(rest, TAYLOR)};
}

static INLINE Vector exponential(Vector x) {
  // Beyond these the result is 0 or infinite.
  const Exponential split = split_exponential(at_most(at_least(x, -746), 710));
  // In two factors, since 2 ** n itself may be too large or too small for a normal double.
  const Vector half = split.n * 0.5 + ROUNDER;
  const Vector first = power_of_two(half);
  const Vector second = power_of_two((split.n - (half - ROUNDER)) + ROUNDER);
  return (first + first * split.rise) * second;
}

static INLINE Vector exponential_minus_one(Vector x) {
  // Beyond these the result is -1 or infinite.
  const Exponential split = split_exponential(at_most(at_least(x, -40), 710));
  const Vector half = power_of_two(split.n + (ROUNDER - 1));  // as n can be 1024
  return 2 * (half * split.rise + (half - 0.5));
}

// Returns log(x + extra) - shift * log(2), for a normal x and an `extra` below its last digit.
template <bool HAS_EXTRA>
static INLINE Vector logarithm_of_normal(Vector x, Vector extra, Vector shift) {
  // x = 2 ** n * (1 + f), where 1 + f lies between the square roots of 1/2 and 2.
  const Bits lowest = (Bits)all(0x1.6a09e667f3bcdp-1);
  const Bits biased = ((Bits)x + ((Bits)ONE - lowest)) >> MANTISSA_BITS;
  const Bits exponent = (biased - EXPONENT_BIAS) << MANTISSA_BITS;
  const Vector n = (Vector)(biased + (Bits)all(ROUNDER)) - (ROUNDER + EXPONENT_BIAS) - shift;
  Vector f = (Vector)((Bits)x - exponent) - 1;
  if (HAS_EXTRA) f += x < all(0x1p53) ? extra * (Vector)((Bits)ONE - exponent) : ZERO;
  // log(1 + f) = 2 atanh(s), whose first term 2 s equals f - s f.
  static constexpr double TAYLOR[] = {2. / 3,  2. / 5,  2. / 7,  2. / 9, 2. / 11,
                                      2. / 13, 2. / 15, 2. / 17, 2. / 19};
  const Vector s = f / (2 + f);
  const Vector square = s * s;
  const Vector near_one = f - s * (f - square * polynomial(square, TAYLOR));
  const Vector result = n * LOG_2[0] + (n * LOG_2[1] + near_one);
  const Vector otherwise = x == ZERO ? all(-INFINITE) : all(NOT_A_NUMBER);
  return x > ZERO ? (x < all(INFINITE) ? result : x) : otherwise;
}

static INLINE Vector logarithm(Vector x) {
  const auto is_subnormal = x < all(0x1p-1022);
  const Vector normal = is_subnormal ? x * 0x1p54 : x;
  return logarithm_of_normal<false>(normal, ZERO, is_subnormal ? all(54) : ZERO);
}

static INLINE Vector logarithm_of_one_plus(Vector x) {
  const Vector sum = 1 + x;
  return logarithm_of_normal<true>(sum, x - (sum - 1), ZERO);
}

// The C library takes integer exponents, whose powers can be exact, and the special cases.
static Vector power(Vector x, Vector y) {
  const Vector result = exponential(y * logarithm(x));
  const auto is_fraction = (magnitude(y) < all(0x1p51)) & ((y + ROUNDER) - ROUNDER != y);
  const auto is_special = ~((x > ZERO) & is_fraction);
  if (!is_any(is_special)) return result;
  auto exactly = [](double a, double b) { return __builtin_pow(a, b); };
  return is_special ? by_lane(exactly, x, y) : result;
}

// Rounded as torch's is near 1, where bijections take its square from 1.
static INLINE Vector hyperbolic_tangent(Vector x) {
  const Vector size = magnitude(x);
  const Vector rise = exponential_minus_one(2 * at_most(size, 30));
  const auto is_large = size > all(0.55);
  const Vector share = (is_large ? all(2) : rise) / (rise + 2);
  return with_sign_of(x, is_large ? 1 - share : share);
}

// Returns the sine if QUARTER_TURNS is 0, and the cosine if it is 1.
template <int QUARTER_TURNS>
static Vector sine(Vector x) {
  static constexpr double SINE[] = {
      -1 / factorial(3),  1 / factorial(5),  -1 / factorial(7),  1 / factorial(9),
      -1 / factorial(11), 1 / factorial(13), -1 / factorial(15), 1 / factorial(17)};
  static constexpr double COSINE[] = {
      -1 / factorial(2),  1 / factorial(4),  -1 / factorial(6),  1 / factorial(8),
      -1 / factorial(10), 1 / factorial(12), -1 / factorial(14), 1 / factorial(16)};
  const Vector rounded = x * (2 / PI) + ROUNDER;
  const Vector n = rounded - ROUNDER;
  const Vector rest = ((x - n * HALF_PI[0]) - n * HALF_PI[1]) - n * HALF_PI[2];
  const Vector square = rest * rest;
  const Bits quadrant = (Bits)rounded + QUARTER_TURNS;
  const Bits is_odd = -(quadrant & 1);
  const Bits if_odd = (Bits)(1 + square * polynomial(square, COSINE));
  const Bits if_even = (Bits)(rest + rest * square * polynomial(square, SINE));
  const Bits sign = (quadrant << 62) & SIGN_BIT;
  const Vector result = (Vector)(((if_odd & is_odd) | (if_even & ~is_odd)) ^ sign);
  const auto is_far = magnitude(x) > all(0x1p20);  // where multiples of the pieces are not exact
  if (!is_any(is_far)) return result;
  auto exactly = [](double a) { return QUARTER_TURNS ? __builtin_cos(a) : __builtin_sin(a); };
  return is_far ? by_lane(exactly, x) : result;
}

// (1 + 2 x) exp(x * x) erfc(x) is smooth in t = (x - 4) / (x + 4) (Shepherd and Laframboise 1981).
// These are the coefficients of mpmath's `chebyfit` to it, for x from 0 to 28, where erfc is 0.
static Vector complementary_error_function(Vector x) {
  static constexpr double FIT[] = {
      1.2329951186255526,     -0.13962111684057552,    0.015379652102595913,
      0.06809705425595892,    -0.10103906603477862,    0.09373283496218249,
      -0.06633036585215078,   0.03716751600621768,     -0.016197733524042843,
      0.005031966706438892,   -0.0007577773357546686,  -0.0001992434827080497,
      0.00015064005697033983, -2.443028184973729e-05,  -1.1272978585231567e-05,
      5.7488316320960225e-06, 3.784357332225359e-07,   -8.419188456315615e-07,
      -3.4660137002818085e-09, 9.606207776089113e-08,  1.4271002325465475e-08};
  const Vector size = at_most(magnitude(x), 28);
  const Vector fit = polynomial((size - 4) / (size + 4), FIT);
  const Vector tail = fit / (1 + 2 * size) * exponential(-size * size);
  return x < ZERO ? 2 - tail : (x == ZERO ? ONE : tail);
}

static Vector error_function(Vector x) {
  static constexpr double TAYLOR[] = {
      1, -1 / (3 * factorial(1)), 1 / (5 * factorial(2)), -1 / (7 * factorial(3)),
      1 / (9 * factorial(4)), -1 / (11 * factorial(5)), 1 / (13 * factorial(6)),
      -1 / (15 * factorial(7)), 1 / (17 * factorial(8)), -1 / (19 * factorial(9)),
      1 / (21 * factorial(10)), -1 / (23 * factorial(11))};
  constexpr double TWO_OVER_ROOT_PI = 1.1283791670955126;
  const Vector size = magnitude(x);
  const Vector near_zero = TWO_OVER_ROOT_PI * size * polynomial(size * size, TAYLOR);
  return with_sign_of(x, size < all(0.5) ? near_zero : 1 - complementary_error_function(size));
}

// Stirling's series is exact to double precision from here on.
constexpr int STIRLING_START = 8;

// Gamma(x) = Gamma(shifted) / product, and `slope` is the product's derivative.
struct Recurrence {
  Vector shifted, product, slope;
};

static INLINE Recurrence up_to_stirling(Vector x) {
  const auto is_small = x < all(STIRLING_START);
  const Vector first = at_most(x, STIRLING_START);
  Vector product = first;
  Vector slope = ONE;
  UNROLLED(i, STIRLING_START - 1) {
    const Vector factor = first + (i + 1.0);
    slope = slope * factor + product;
    product *= factor;
  }
  const Vector shifted = is_small ? x + double(STIRLING_START) : x;
  return {shifted, is_small ? product : ONE, is_small ? slope : ZERO};
}

// The angle, at most a quarter turn, that has the tangent of pi * x. It is 0 at the poles of Gamma.
static double angle_from_pole(double x) { return PI * (x - __builtin_rint(x)); }

static Vector log_gamma(Vector x) {
  // The Bernoulli numbers B(2k), over 2k (2k - 1).
  static constexpr double STIRLING[] = {1. / 12,   -1. / 360,       1. / 1260, -1. / 1680,
                                        1. / 1188, -691. / 360360., 1. / 156,  -3617. / 122400};
  constexpr double HALF_LOG_TWO_PI = 0.9189385332046728;
  const auto is_reflected = x < ZERO;
  const Recurrence up = up_to_stirling(is_reflected ? 1 - x : x);
  const Vector inverse = 1 / up.shifted;
  const Vector series = inverse * polynomial(inverse * inverse, STIRLING) + (HALF_LOG_TWO_PI - 0.5);
  Vector result = (up.shifted - 0.5) * (logarithm(up.shifted) - 1) + series - logarithm(up.product);
  result = (x == ONE) | (x == all(2)) ? ZERO : result;
  if (!is_any(is_reflected)) return result;
  auto reflect = [](double a, double mirrored) {
    if (a == __builtin_rint(a)) return INFINITE;
    if (a > -1e-300) return -__builtin_log(-a);  // where the angle would be subnormal
    return __builtin_log(PI / __builtin_fabs(__builtin_sin(angle_from_pole(a)))) - mirrored;
  };
  return is_reflected ? by_lane(reflect, x, result) : result;
}

static Vector digamma(Vector x) {
  // The Bernoulli numbers B(2k), over 2k.
  static constexpr double STIRLING[] = {1. / 12,  -1. / 120,      1. / 252, -1. / 240,
                                        1. / 132, -691. / 32760., 1. / 12,  -3617. / 8160};
  const auto is_reflected = x < ZERO;
  const Recurrence up = up_to_stirling(is_reflected ? 1 - x : x);
  const Vector inverse = 1 / up.shifted;
  const Vector series = inverse * (0.5 + inverse * polynomial(inverse * inverse, STIRLING));
  const Vector result = logarithm(up.shifted) - series - up.slope / up.product;
  if (!is_any(is_reflected)) return result;
  auto reflect = [](double a, double mirrored) {
    if (a == __builtin_rint(a)) return NOT_A_NUMBER;
    return mirrored - PI / __builtin_tan(angle_from_pole(a));
  };
  return is_reflected ? by_lane(reflect, x, result) : result;
}
