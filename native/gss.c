// The accepting end of GSS-API Kerberos, for src/security/kerberos.ts, which passes the right types.
#include <gssapi/gssapi.h>
#include <gssapi/gssapi_ext.h>
#include <gssapi/gssapi_krb5.h>
#include <node_api.h>
#include <stdio.h>

static OM_uint32 ignored;

static napi_value fail(napi_env env, OM_uint32 major, OM_uint32 minor) {
  OM_uint32 more = 0;
  gss_buffer_desc text = GSS_C_EMPTY_BUFFER;
  char message[512];
  gss_display_status(&ignored, minor ? minor : major, minor ? GSS_C_MECH_CODE : GSS_C_GSS_CODE,
                     GSS_C_NO_OID, &more, &text);
  snprintf(message, sizeof message, "%.*s", (int)text.length, text.value ? (char *)text.value : "");
  gss_release_buffer(&ignored, &text);
  napi_throw_error(env, NULL, message);
  return NULL;
}

// to_buffer and to_string release the GSS object that they are given.
static napi_value to_buffer(napi_env env, gss_buffer_t bytes) {
  napi_value value = NULL;
  napi_create_buffer_copy(env, bytes->length, bytes->value ? bytes->value : "", NULL, &value);
  gss_release_buffer(&ignored, bytes);
  return value;
}

static napi_value to_string(napi_env env, gss_name_t name) {
  napi_value value = NULL;
  gss_buffer_desc text = GSS_C_EMPTY_BUFFER;
  gss_display_name(&ignored, name, &text, NULL);
  napi_create_string_utf8(env, text.value ? text.value : "", text.length, &value);
  gss_release_buffer(&ignored, &text);
  gss_release_name(&ignored, &name);
  return value;
}

// Returns the call's first argument. If `bytes` is given, it receives the second, which is a Buffer.
static napi_value read_arguments(napi_env env, napi_callback_info info, gss_buffer_t bytes) {
  size_t count = 2;
  napi_value values[2];
  napi_get_cb_info(env, info, &count, values, NULL, NULL);
  if (bytes) napi_get_buffer_info(env, values[1], &bytes->value, &bytes->length);
  return values[0];
}

static OM_uint32 acquire(napi_env env, napi_value keytab, OM_uint32 *minor, gss_cred_id_t *keys) {
  char path[4200] = "";
  napi_get_value_string_utf8(env, keytab, path, sizeof path, NULL);
  gss_key_value_element_desc element = {"keytab", path};
  gss_key_value_set_desc store = {1, &element};
  gss_OID_set_desc kerberos_only = {1, (gss_OID)gss_mech_krb5};
  return gss_acquire_cred_from(minor, GSS_C_NO_NAME, GSS_C_INDEFINITE, &kerberos_only, GSS_C_ACCEPT,
                               &store, keys, NULL, NULL);
}

static void release_context(napi_env env, void *data, void *hint) {
  (void)env, (void)hint;
  gss_ctx_id_t context = data;
  gss_delete_sec_context(&ignored, &context, GSS_C_NO_BUFFER);
}

static napi_value service_of(napi_env env, napi_callback_info info) {
  OM_uint32 minor;
  gss_cred_id_t keys = GSS_C_NO_CREDENTIAL;
  gss_name_t name = GSS_C_NO_NAME;
  OM_uint32 major = acquire(env, read_arguments(env, info, NULL), &minor, &keys);
  if (!major) major = gss_inquire_cred(&minor, keys, &name, NULL, NULL, NULL);
  gss_release_cred(&ignored, &keys);
  return major ? fail(env, major, minor) : to_string(env, name);
}

static napi_value accept_token(napi_env env, napi_callback_info info) {
  OM_uint32 minor;
  gss_buffer_desc token = GSS_C_EMPTY_BUFFER, reply = GSS_C_EMPTY_BUFFER;
  gss_cred_id_t keys = GSS_C_NO_CREDENTIAL;
  gss_ctx_id_t context = GSS_C_NO_CONTEXT;
  gss_name_t client = GSS_C_NO_NAME, service = GSS_C_NO_NAME;
  OM_uint32 major = acquire(env, read_arguments(env, info, &token), &minor, &keys);
  if (!major)
    major = gss_accept_sec_context(&minor, &context, keys, &token, GSS_C_NO_CHANNEL_BINDINGS, NULL,
                                   NULL, &reply, NULL, NULL, NULL);
  if (!major) major = gss_inquire_context(&minor, context, &client, &service, NULL, NULL, NULL, NULL, NULL);
  gss_release_cred(&ignored, &keys);
  if (major) {
    gss_release_buffer(&ignored, &reply);
    if (context) release_context(env, context, NULL);
    return fail(env, major, minor);
  }
  napi_value result, handle;
  napi_create_object(env, &result);
  napi_create_external(env, context, release_context, NULL, &handle);
  napi_set_named_property(env, result, "context", handle);
  napi_set_named_property(env, result, "reply", to_buffer(env, &reply));
  napi_set_named_property(env, result, "client", to_string(env, client));
  napi_set_named_property(env, result, "service", to_string(env, service));
  return result;
}

static napi_value transform(napi_env env, napi_callback_info info, int wraps) {
  OM_uint32 minor;
  void *context = NULL;
  gss_buffer_desc input = GSS_C_EMPTY_BUFFER, output = GSS_C_EMPTY_BUFFER;
  napi_get_value_external(env, read_arguments(env, info, &input), &context);
  OM_uint32 major = wraps ? gss_wrap(&minor, context, 0, GSS_C_QOP_DEFAULT, &input, NULL, &output)
                          : gss_unwrap(&minor, context, &input, &output, NULL, NULL);
  if (!major) return to_buffer(env, &output);
  gss_release_buffer(&ignored, &output);
  return fail(env, major, minor);
}

static napi_value wrap(napi_env env, napi_callback_info info) { return transform(env, info, 1); }
static napi_value unwrap(napi_env env, napi_callback_info info) { return transform(env, info, 0); }

NAPI_MODULE_INIT() {
  napi_property_descriptor functions[] = {
      {.utf8name = "serviceOf", .method = service_of},
      {.utf8name = "accept", .method = accept_token},
      {.utf8name = "wrap", .method = wrap},
      {.utf8name = "unwrap", .method = unwrap},
  };
  napi_define_properties(env, exports, sizeof functions / sizeof *functions, functions);
  return exports;
}
