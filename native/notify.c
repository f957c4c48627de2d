/*
 * Sends one datagram to a Unix socket, which node:dgram cannot. src/node/host/systemd-notifier.ts is the only caller.
 */
#include <errno.h>
#include <node_api.h>
#include <stddef.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

/* A leading @ marks an abstract address, whose length counts and which has no terminator. */
static int send_datagram(struct sockaddr_un *to, size_t path_bytes, const void *bytes, size_t length) {
  if (path_bytes >= sizeof to->sun_path - 1) return -ENAMETOOLONG;
  if (to->sun_path[0] == '@') to->sun_path[0] = '\0';
  int descriptor = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
  if (descriptor < 0) return -errno;
  socklen_t size = offsetof(struct sockaddr_un, sun_path) + path_bytes;
  int result = sendto(descriptor, bytes, length, MSG_NOSIGNAL, (struct sockaddr *)to, size) < 0 ? -errno : 0;
  close(descriptor);
  return result;
}

/* send(path: string, message: Buffer) returns 0 or a negated errno. */
static napi_value send_message(napi_env env, napi_callback_info info) {
  napi_value arguments[2], result;
  size_t count = 2, path_bytes, length;
  struct sockaddr_un to = {.sun_family = AF_UNIX};
  void *bytes;
  int status = -EINVAL;
  if (napi_get_cb_info(env, info, &count, arguments, NULL, NULL) == napi_ok &&
      napi_get_value_string_utf8(env, arguments[0], to.sun_path, sizeof to.sun_path, &path_bytes) == napi_ok &&
      napi_get_buffer_info(env, arguments[1], &bytes, &length) == napi_ok)
    status = send_datagram(&to, path_bytes, bytes, length);
  return napi_create_int32(env, status, &result) == napi_ok ? result : NULL;
}

NAPI_MODULE_INIT() {
  napi_property_descriptor function = {.utf8name = "send", .method = send_message};
  return napi_define_properties(env, exports, 1, &function) == napi_ok ? exports : NULL;
}
