/* A matrix times rows of bytes, over GF(256) with the polynomial 0x11d. It needs nothing of Node. */
#ifndef GF256_H
#define GF256_H
#include <stddef.h>
#include <stdint.h>

/* targets[t][i] = sum over s of matrix[t * source_count + s] * sources[s][i], for i below length. */
typedef struct {
  const uint8_t *matrix;
  const uint8_t *const *sources;
  /* No target may overlap a source or another target. */
  uint8_t *const *targets;
  size_t source_count, target_count, length;
} gf256_product;

typedef struct {
  const char *name;
  /* How many bytes of each row, and how many target rows, the kernel holds in registers at once. */
  size_t width, height;
  /* Computes `bytes` bytes from `start` of `rows` targets from `first` on. `bytes` is a multiple of the width. */
  void (*tile)(const gf256_product *product, size_t first, size_t rows, size_t start, size_t bytes);
} gf256_kernel;

/* Call once, before anything else. Returns the kernels that this CPU runs: best first, then NULL. */
const gf256_kernel *const *gf256_init(void);

void gf256_multiply(const gf256_kernel *kernel, const gf256_product *product);
#endif
