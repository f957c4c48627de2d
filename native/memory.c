/* Lets an idle node hand freed memory back, which glibc's malloc otherwise keeps for good. */
#include <malloc.h>
#include <node_api.h>

static napi_value trim(napi_env env, napi_callback_info info) {
  (void)env;
  (void)info;
#ifdef __GLIBC__
  malloc_trim(0);
#endif
  return NULL;
}

NAPI_MODULE_INIT() {
  napi_property_descriptor function = {.utf8name = "trim", .method = trim};
  return napi_define_properties(env, exports, 1, &function) == napi_ok ? exports : NULL;
}
