// Does one job of the kernels, on a platform where we have no Python. emulation.py writes the file:
// the counts of pointers and of bytes, the pointers' places, and memory that begins with a Job.
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

extern "C" void work(void* job);

int main(int, char** arguments) {
  FILE* file = fopen(arguments[1], "r+b");
  uint64_t counts[2];
  fread(counts, sizeof counts, 1, file);
  uint64_t* places = (uint64_t*)malloc(8 * counts[0]);
  fread(places, 8, counts[0], file);
  char* memory = (char*)(((uintptr_t)malloc(counts[1] + 63) + 63) & ~(uintptr_t)63);
  fread(memory, 1, counts[1], file);
  for (uint64_t i = 0; i < counts[0]; i++) *(uint64_t*)(memory + places[i]) += (uintptr_t)memory;
  work(memory);
  rewind(file);
  fwrite(memory, 1, counts[1], file);
  return fclose(file);
}
