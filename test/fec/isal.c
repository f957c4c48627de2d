/* ISA-L as an addon: the reference for tests and benchmarks. It trusts its caller, isal.ts. */
#include <isa-l/erasure_code.h>
#include <node_api.h>
#include <string.h>

enum { MOST = 255 };
typedef void coder(int, int, int, unsigned char *, unsigned char **, unsigned char **);
#ifdef __x86_64__
coder ec_encode_data_avx512;
#endif

static struct {
  const char *name;
  coder *run;
} coders[3] = {{"ec_encode_data", ec_encode_data}};

static unsigned char *bytes_of(napi_env env, napi_value buffer, size_t *length) {
  void *data = NULL;
  napi_get_buffer_info(env, buffer, &data, length);
  return data;
}

static int rows_of(napi_env env, napi_value array, unsigned char **rows, size_t *length) {
  uint32_t count = 0;
  napi_value row;
  napi_get_array_length(env, array, &count);
  for (uint32_t i = 0; i < count; i++) {
    napi_get_element(env, array, i, &row);
    rows[i] = bytes_of(env, row, length);
  }
  return count;
}

/* tables(sources, targets): for these shard indexes, by inverting the sources' rows of the generator. */
static napi_value tables(napi_env env, napi_callback_info info) {
  static unsigned char generator[MOST * MOST], chosen[MOST * MOST], inverse[MOST * MOST], matrix[MOST * MOST];
  size_t count = 2, k, rows;
  napi_value args[2], result;
  void *out;
  napi_get_cb_info(env, info, &count, args, NULL, NULL);
  unsigned char *sources = bytes_of(env, args[0], &k), *targets = bytes_of(env, args[1], &rows);
  gf_gen_cauchy1_matrix(generator, MOST, k);
  for (size_t s = 0; s < k; s++) memcpy(chosen + s * k, generator + sources[s] * k, k);
  if (gf_invert_matrix(chosen, inverse, k)) return NULL;
  memset(matrix, 0, rows * k);
  for (size_t t = 0; t < rows; t++)
    for (size_t j = 0; j < k; j++)
      if (generator[targets[t] * k + j])
        for (size_t s = 0; s < k; s++)
          matrix[t * k + s] ^= gf_mul(generator[targets[t] * k + j], inverse[j * k + s]);
  napi_create_buffer(env, 32 * k * rows, &out, &result);
  ec_init_tables(k, rows, matrix, out);
  return result;
}

/* encode(coder, tables, sources, targets, pieceBytes): with one call of ISA-L for each piece. */
static napi_value encode(napi_env env, napi_callback_info info) {
  size_t count = 5, length = 0;
  napi_value args[5];
  uint32_t number, piece;
  unsigned char *sources[MOST], *targets[MOST];
  napi_get_cb_info(env, info, &count, args, NULL, NULL);
  napi_get_value_uint32(env, args[0], &number);
  napi_get_value_uint32(env, args[4], &piece);
  unsigned char *factors = bytes_of(env, args[1], &length);
  int k = rows_of(env, args[2], sources, &length), rows = rows_of(env, args[3], targets, &length);
  for (size_t left = length, bytes; left > 0; left -= bytes) {
    bytes = left < piece ? left : piece;
    coders[number].run(bytes, k, rows, factors, sources, targets);
    for (int s = 0; s < k; s++) sources[s] += bytes;
    for (int t = 0; t < rows; t++) targets[t] += bytes;
  }
  return NULL;
}

NAPI_MODULE_INIT() {
  size_t count = 1;
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx2"))
    coders[count].name = "ec_encode_data_avx2", coders[count++].run = ec_encode_data_avx2;
  if (__builtin_cpu_supports("avx512bw"))
    coders[count].name = "ec_encode_data_avx512", coders[count++].run = ec_encode_data_avx512;
#endif
  napi_value names, name;
  napi_create_array(env, &names);
  for (size_t i = 0; i < count; i++) {
    napi_create_string_latin1(env, coders[i].name, NAPI_AUTO_LENGTH, &name);
    napi_set_element(env, names, i, name);
  }
  napi_property_descriptor properties[] = {
      {.utf8name = "coders", .value = names},
      {.utf8name = "tables", .method = tables},
      {.utf8name = "encode", .method = encode},
  };
  napi_define_properties(env, exports, 3, properties);
  return exports;
}
