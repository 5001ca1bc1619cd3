// Move numbers between the rows of a tensor and the lanes of slots.
#pragma once
#include "slots.h"

#if WIDTH == 8
#define LOW_HALVES 0, 8, 1, 9, 2, 10, 3, 11
#define HIGH_HALVES 4, 12, 5, 13, 6, 14, 7, 15
#elif WIDTH == 4
#define LOW_HALVES 0, 4, 1, 5
#define HIGH_HALVES 2, 6, 3, 7
#else
#define LOW_HALVES 0, 2
#define HIGH_HALVES 1, 3
#endif

#ifdef __clang__
#define SHUFFLE(a, b, places) __builtin_shufflevector(a, b, places)
#else
#define SHUFFLE(a, b, places) __builtin_shuffle(a, b, Bits{places})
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

// Both move `count` numbers of each of the `used` rows, which lie `pitch` apart. They move squares
// if they can, of which the last may overlap the one before.
template <class Number>
static void read_rows(Slot* slots, const Number* rows, int64_t pitch, int64_t count, int used) {
  if (used < LANES || count < WIDTH) {
    for (int lane = 0; lane < LANES; lane++)
      for (int64_t i = 0; i < count; i++)
        slots[i][lane] = rows[(lane < used ? lane : 0) * pitch + i];
    return;
  }
  for (int64_t next = 0; next < count; next += WIDTH) {
    const int64_t from = next + WIDTH <= count ? next : count - WIDTH;
    EACH_PART {
      const Number* corner = rows + part * WIDTH * pitch + from;
      Vector square[WIDTH];
      UNROLLED(i, WIDTH) square[i] = load(corner + i * pitch);
      transpose(square);
      UNROLLED(i, WIDTH) AT(slots[from + i]) = square[i];
    }
  }
}

// `slot(i)` gives the i-th slot to write.
template <class Number, class Slots>
static void write_rows(Number* rows, Slots slot, int64_t pitch, int64_t count, int used) {
  if (used == LANES && pitch == 1) {
    EACH_PART store(rows + part * WIDTH, AT(*slot(0)));
  } else if (used < LANES || count < WIDTH) {
    for (int lane = 0; lane < used; lane++)
      for (int64_t i = 0; i < count; i++) rows[lane * pitch + i] = (*slot(i))[lane];
  } else {
    for (int64_t next = 0; next < count; next += WIDTH) {
      const int64_t from = next + WIDTH <= count ? next : count - WIDTH;
      EACH_PART {
        Number* corner = rows + part * WIDTH * pitch + from;
        Vector square[WIDTH];
        UNROLLED(i, WIDTH) square[i] = AT(*slot(from + i));
        transpose(square);
        UNROLLED(i, WIDTH) {
          __builtin_prefetch(corner + i * pitch + 4 * LANES, 1);
          store(corner + i * pitch, square[i]);
        }
      }
    }
  }
}

// The rows that a thread has in its lanes, of tensors that all have one dtype.
struct Block {
  void* const* arrays;
  bool is_float32;
  int64_t row;
  int used;

  // Both take `count` numbers, from the `start`-th on, of an array whose rows have `size`.
  void read(Slot* slots, int64_t array, int64_t size, int64_t start, int64_t count) const {
    const int64_t first = row * size + start;
    if (is_float32) read_rows(slots, (float*)arrays[array] + first, size, count, used);
    else read_rows(slots, (double*)arrays[array] + first, size, count, used);
  }

  template <class Slots>
  void write(Slots slot, int64_t array, int64_t size, int64_t start, int64_t count) const {
    const int64_t first = row * size + start;
    if (is_float32) write_rows((float*)arrays[array] + first, slot, size, count, used);
    else write_rows((double*)arrays[array] + first, slot, size, count, used);
  }
};
