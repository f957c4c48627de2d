/* Runs gf256.c on the thread pool. src/fec/cauchy.ts is the only caller, and makes the matrices. */
#include <node_api.h>
#include <pthread.h>
#include <stdlib.h>

#include "gf256.h"

/* The most rows in one product, sources and targets together. */
enum { MAX_ROWS = 255 };

typedef struct {
  const gf256_kernel *kernel;
  gf256_product product;
  uint8_t *rows[MAX_ROWS];
  /* References that keep the matrix and the rows from the garbage collector until the work has ended. */
  napi_ref held[MAX_ROWS + 1];
  size_t held_count;
  napi_async_work work;
  napi_deferred deferred;
} job;

static const gf256_kernel *const *kernels;
static uint32_t kernel_count;

static void find_kernels(void) {
  kernels = gf256_init();
  while (kernels[kernel_count]) kernel_count++;
}

static void release(napi_env env, job *j) {
  for (size_t i = 0; i < j->held_count; i++) napi_delete_reference(env, j->held[i]);
  if (j->work) napi_delete_async_work(env, j->work);
  free(j);
}

static bool hold(napi_env env, job *j, napi_value value, uint8_t **bytes, size_t *length) {
  napi_typedarray_type type;
  void *data;
  if (napi_get_typedarray_info(env, value, &type, length, &data, NULL, NULL) != napi_ok ||
      type != napi_uint8_array ||
      napi_create_reference(env, value, 1, &j->held[j->held_count]) != napi_ok)
    return false;
  j->held_count++;
  *bytes = data;
  return true;
}

/* Returns what is wrong with the arguments, or NULL. */
static const char *read_job(napi_env env, const napi_value args[4], job *j) {
  uint32_t kernel, sources, targets;
  uint8_t *matrix;
  size_t length;
  if (napi_get_value_uint32(env, args[0], &kernel) != napi_ok || kernel >= kernel_count)
    return "There is no such kernel.";
  if (napi_get_array_length(env, args[2], &sources) != napi_ok ||
      napi_get_array_length(env, args[3], &targets) != napi_ok || sources == 0 ||
      (uint64_t)sources + targets > MAX_ROWS)
    return "Sources and targets must be arrays, with 1 source or more and at most 255 rows in all.";
  if (!hold(env, j, args[1], &matrix, &length) || length != (size_t)sources * targets)
    return "The matrix must have a byte for each target and source.";
  for (uint32_t i = 0; i < sources + targets; i++) {
    napi_value row;
    bool is_source = i < sources;
    if (napi_get_element(env, args[is_source ? 2 : 3], is_source ? i : i - sources, &row) != napi_ok ||
        !hold(env, j, row, &j->rows[i], &length) || (i > 0 && length != j->product.length))
      return "All rows must be buffers of one length.";
    j->product.length = length;
  }
  j->kernel = kernels[kernel];
  j->product.matrix = matrix;
  j->product.sources = (const uint8_t *const *)j->rows;
  j->product.targets = j->rows + sources;
  j->product.source_count = sources;
  j->product.target_count = targets;
  return NULL;
}

static void execute(napi_env env, void *data) {
  (void)env;
  job *j = data;
  gf256_multiply(j->kernel, &j->product);
}

static void complete(napi_env env, napi_status status, void *data) {
  job *j = data;
  napi_value nothing;
  if (napi_get_undefined(env, &nothing) == napi_ok)
    (status == napi_ok ? napi_resolve_deferred : napi_reject_deferred)(env, j->deferred, nothing);
  release(env, j);
}

/* multiply(kernel, matrix, sources, targets): a promise. No buffer may be transferred until it settles. */
static napi_value multiply(napi_env env, napi_callback_info info) {
  size_t count = 4;
  napi_value args[4], name, promise;
  if (napi_get_cb_info(env, info, &count, args, NULL, NULL) != napi_ok) return NULL;
  job *j = calloc(1, sizeof *j);
  const char *fault = j ? read_job(env, args, j) : "There is no memory for coding.";
  if (!fault && napi_create_string_latin1(env, "cauchy", NAPI_AUTO_LENGTH, &name) == napi_ok &&
      napi_create_async_work(env, NULL, name, execute, complete, j, &j->work) == napi_ok &&
      napi_create_promise(env, &j->deferred, &promise) == napi_ok &&
      napi_queue_async_work(env, j->work) == napi_ok)
    return promise;
  if (j) release(env, j);
  napi_throw_error(env, NULL, fault ? fault : "The coding could not be started.");
  return NULL;
}

NAPI_MODULE_INIT() {
  /* Each worker thread loads the addon again, and all share the tables. */
  static pthread_once_t once = PTHREAD_ONCE_INIT;
  pthread_once(&once, find_kernels);
  napi_value names, name;
  if (napi_create_array(env, &names) != napi_ok) return NULL;
  for (uint32_t i = 0; i < kernel_count; i++)
    if (napi_create_string_latin1(env, kernels[i]->name, NAPI_AUTO_LENGTH, &name) != napi_ok ||
        napi_set_element(env, names, i, name) != napi_ok)
      return NULL;
  napi_property_descriptor properties[] = {
      {.utf8name = "kernels", .value = names},
      {.utf8name = "multiply", .method = multiply},
  };
  return napi_define_properties(env, exports, 2, properties) == napi_ok ? exports : NULL;
}
