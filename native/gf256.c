/*
 * Each vector kernel is compiled for its own instructions and called only if the CPU has them, so
 * the file needs no compiler flags. A compiler that does not know GFNI leaves that kernel out.
 */
#include "gf256.h"

#include <string.h>

#if defined(__x86_64__)
#include <cpuid.h>
#include <immintrin.h>
#define WITH_AVX2
#if defined(__has_include)
#if __has_include(<gfniintrin.h>)
#define WITH_GFNI
#endif
#endif
#elif defined(__aarch64__)
#include <arm_neon.h>
#define WITH_NEON
#endif

/* With a constant number of rows, the compiler unrolls their loops and keeps the sums in registers. */
#define INLINE static inline __attribute__((always_inline))
#define ROWS(count, body) case count: body(p, first, count, start, bytes); break;
#define TILE_PARAMETERS const gf256_product *p, size_t first, size_t rows, size_t start, size_t bytes

/* A block holds this many bytes of all sources together, so that it stays in the cache while the targets are made. */
enum { BLOCK_BYTES = 128 * 1024, CACHE_LINE_BYTES = 64 };

static uint8_t products[256][256];
/* For each factor, its products with the 16 low nibbles and with the 16 high nibbles of a byte. */
static uint8_t halves[256][2][16];
/* Multiplying by a factor as the 8x8 bit matrix that GF2P8AFFINEQB takes. */
static uint64_t bit_matrices[256];

static void scalar_tile(TILE_PARAMETERS) {
  for (size_t t = first; t < first + rows; t++) {
    uint8_t *target = p->targets[t] + start;
    memset(target, 0, bytes);
    for (size_t s = 0; s < p->source_count; s++) {
      const uint8_t *times = products[p->matrix[t * p->source_count + s]];
      const uint8_t *source = p->sources[s] + start;
      for (size_t i = 0; i < bytes; i++) target[i] ^= times[source[i]];
    }
  }
}
static const gf256_kernel scalar = {"scalar", 1, 1, scalar_tile};

/* The CPU's own prefetcher cannot follow so many rows at once. Prefetching beyond the end of a row does no harm. */
INLINE void fetch_ahead(const uint8_t *bytes) {
  __builtin_prefetch((const void *)((uintptr_t)bytes + 6 * CACHE_LINE_BYTES));
}

#ifdef WITH_GFNI
#define GFNI __attribute__((target("gfni,avx512f,avx512bw")))
GFNI INLINE void gfni_rows(TILE_PARAMETERS) {
  const size_t count = p->source_count;
  const uint8_t *factors = p->matrix + first * count;
  for (size_t at = start; at < start + bytes; at += 128) {
    __m512i left[8], right[8];
    for (size_t r = 0; r < rows; r++) left[r] = right[r] = _mm512_setzero_si512();
    for (size_t s = 0; s < count; s++) {
      const uint8_t *source = p->sources[s] + at;
      fetch_ahead(source);
      fetch_ahead(source + 64);
      __m512i a = _mm512_loadu_si512(source), b = _mm512_loadu_si512(source + 64);
      for (size_t r = 0; r < rows; r++) {
        __m512i times = _mm512_set1_epi64((long long)bit_matrices[factors[r * count + s]]);
        left[r] = _mm512_xor_si512(left[r], _mm512_gf2p8affine_epi64_epi8(a, times, 0));
        right[r] = _mm512_xor_si512(right[r], _mm512_gf2p8affine_epi64_epi8(b, times, 0));
      }
    }
    for (size_t r = 0; r < rows; r++) {
      uint8_t *target = p->targets[first + r] + at;
      fetch_ahead(target);
      fetch_ahead(target + 64);
      _mm512_storeu_si512(target, left[r]);
      _mm512_storeu_si512(target + 64, right[r]);
    }
  }
}
GFNI static void gfni_tile(TILE_PARAMETERS) {
  switch (rows) {
    ROWS(1, gfni_rows) ROWS(2, gfni_rows) ROWS(3, gfni_rows) ROWS(4, gfni_rows)
    ROWS(5, gfni_rows) ROWS(6, gfni_rows) ROWS(7, gfni_rows) ROWS(8, gfni_rows)
  }
}
static const gf256_kernel gfni = {"gfni-avx512", 128, 8, gfni_tile};

static int has_gfni(void) {
  unsigned a, b, c, d;
  /*
   * The builtin also checks that the system saves the wide registers. Old compilers know no "gfni", so CPUID is read.
   */
  return __builtin_cpu_supports("avx512bw") && __get_cpuid_count(7, 0, &a, &b, &c, &d) && c >> 8 & 1;
}
#endif

#ifdef WITH_AVX2
#define AVX2 __attribute__((target("avx2")))
AVX2 INLINE void avx2_rows(TILE_PARAMETERS) {
  const size_t count = p->source_count;
  const uint8_t *factors = p->matrix + first * count;
  const __m256i mask = _mm256_set1_epi8(15);
  for (size_t at = start; at < start + bytes; at += 64) {
    __m256i sums[4][2];
    for (size_t r = 0; r < rows; r++) sums[r][0] = sums[r][1] = _mm256_setzero_si256();
    for (size_t s = 0; s < count; s++) {
      __m256i low[2], high[2];
      fetch_ahead(p->sources[s] + at);
      for (size_t v = 0; v < 2; v++) {
        __m256i source = _mm256_loadu_si256((const void *)(p->sources[s] + at + 32 * v));
        low[v] = _mm256_and_si256(source, mask);
        high[v] = _mm256_and_si256(_mm256_srli_epi16(source, 4), mask);
      }
      for (size_t r = 0; r < rows; r++) {
        uint8_t(*times)[16] = halves[factors[r * count + s]];
        __m256i lows = _mm256_broadcastsi128_si256(_mm_loadu_si128((const void *)times[0]));
        __m256i highs = _mm256_broadcastsi128_si256(_mm_loadu_si128((const void *)times[1]));
        for (size_t v = 0; v < 2; v++)
          sums[r][v] ^= _mm256_shuffle_epi8(lows, low[v]) ^ _mm256_shuffle_epi8(highs, high[v]);
      }
    }
    for (size_t r = 0; r < rows; r++)
      for (size_t v = 0; v < 2; v++)
        _mm256_storeu_si256((void *)(p->targets[first + r] + at + 32 * v), sums[r][v]);
  }
}
AVX2 static void avx2_tile(TILE_PARAMETERS) {
  switch (rows) { ROWS(1, avx2_rows) ROWS(2, avx2_rows) ROWS(3, avx2_rows) ROWS(4, avx2_rows) }
}
static const gf256_kernel avx2 = {"avx2", 64, 4, avx2_tile};
#endif

#ifdef WITH_NEON
INLINE void neon_rows(TILE_PARAMETERS) {
  const size_t count = p->source_count;
  const uint8_t *factors = p->matrix + first * count;
  for (size_t at = start; at < start + bytes; at += 64) {
    uint8x16_t sums[4][4];
    for (size_t r = 0; r < rows; r++)
      for (size_t v = 0; v < 4; v++) sums[r][v] = vdupq_n_u8(0);
    for (size_t s = 0; s < count; s++) {
      uint8x16_t low[4], high[4];
      for (size_t v = 0; v < 4; v++) {
        uint8x16_t source = vld1q_u8(p->sources[s] + at + 16 * v);
        low[v] = vandq_u8(source, vdupq_n_u8(15));
        high[v] = vshrq_n_u8(source, 4);
      }
      for (size_t r = 0; r < rows; r++) {
        uint8_t(*times)[16] = halves[factors[r * count + s]];
        uint8x16_t lows = vld1q_u8(times[0]), highs = vld1q_u8(times[1]);
        for (size_t v = 0; v < 4; v++)
          sums[r][v] ^= vqtbl1q_u8(lows, low[v]) ^ vqtbl1q_u8(highs, high[v]);
      }
    }
    for (size_t r = 0; r < rows; r++)
      for (size_t v = 0; v < 4; v++) vst1q_u8(p->targets[first + r] + at + 16 * v, sums[r][v]);
  }
}
static void neon_tile(TILE_PARAMETERS) {
  switch (rows) { ROWS(1, neon_rows) ROWS(2, neon_rows) ROWS(3, neon_rows) ROWS(4, neon_rows) }
}
static const gf256_kernel neon = {"neon", 64, 4, neon_tile};
#endif

static void fill_tables(unsigned factor) {
  uint8_t *times = products[factor];
  for (unsigned value = 1; value < 256; value++) {
    unsigned half = times[value >> 1];
    times[value] = (uint8_t)((half << 1) ^ (half & 0x80 ? 0x11d : 0) ^ (value & 1 ? factor : 0));
  }
  for (unsigned half = 0; half < 16; half++) {
    halves[factor][0][half] = times[half];
    halves[factor][1][half] = times[half << 4];
  }
  /* Byte 7 - out of the matrix says which bits of the input add up to bit `out` of the product. */
  for (unsigned out = 0; out < 8; out++)
    for (unsigned in = 0; in < 8; in++)
      bit_matrices[factor] |= (uint64_t)(times[1u << in] >> out & 1) << (8 * (7 - out) + in);
}

const gf256_kernel *const *gf256_init(void) {
  static const gf256_kernel *kernels[4];
  size_t count = 0;
  for (unsigned factor = 0; factor < 256; factor++) fill_tables(factor);
#ifdef WITH_GFNI
  if (has_gfni()) kernels[count++] = &gfni;
#endif
#ifdef WITH_AVX2
  if (__builtin_cpu_supports("avx2")) kernels[count++] = &avx2;
#endif
#ifdef WITH_NEON
  kernels[count++] = &neon;
#endif
  kernels[count] = &scalar;
  return kernels;
}

static size_t least(size_t a, size_t b) { return a < b ? a : b; }

static void multiply_block(const gf256_kernel *kernel, const gf256_product *p, size_t start,
                           size_t bytes) {
  for (size_t first = 0; first < p->target_count; first += kernel->height)
    kernel->tile(p, first, least(kernel->height, p->target_count - first), start, bytes);
}

void gf256_multiply(const gf256_kernel *kernel, const gf256_product *p) {
  if (p->length == 0 || p->source_count == 0 || p->target_count == 0) return;
  if (p->length < kernel->width) kernel = &scalar;
  const size_t width = kernel->width, block = (BLOCK_BYTES / p->source_count / width + 1) * width;
  /* Each unaligned end gets a whole vector, which overlaps the aligned middle and writes the same bytes there. */
  size_t at = -(uintptr_t)p->targets[0] % least(width, CACHE_LINE_BYTES);
  if (at > 0) multiply_block(kernel, p, 0, width);
  while (p->length - at >= width) {
    size_t bytes = least(block, (p->length - at) / width * width);
    multiply_block(kernel, p, at, bytes);
    at += bytes;
  }
  if (at < p->length) multiply_block(kernel, p, p->length - width, width);
}
