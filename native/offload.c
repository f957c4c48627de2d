/*
 * UDP segmentation and receive offload (Linux 5.0 and later), which node:dgram cannot ask for.
 * open and send return a negated errno on failure.
 * src/mcast/sockets/offload.ts is the only caller.
 */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <net/if.h>
#include <netinet/in.h>
#include <netinet/udp.h>
#include <node_api.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

typedef union {
  struct sockaddr any;
  struct sockaddr_in v4;
  struct sockaddr_in6 v6;
} address;

/* Reads a numeric host, with %scope if it has one, and a port. Returns the length, or 0. */
static socklen_t read_address(napi_env env, napi_value host, napi_value port, address *out) {
  char text[INET6_ADDRSTRLEN + IF_NAMESIZE + 1];
  uint32_t number;
  if (napi_get_value_string_utf8(env, host, text, sizeof text, NULL) != napi_ok) return 0;
  if (napi_get_value_uint32(env, port, &number) != napi_ok || number > UINT16_MAX) return 0;
  memset(out, 0, sizeof *out);
  if (inet_pton(AF_INET, text, &out->v4.sin_addr) == 1) {
    out->v4.sin_family = AF_INET;
    out->v4.sin_port = htons(number);
    return sizeof out->v4;
  }
  char *scope = strchr(text, '%');
  if (scope) {
    *scope++ = '\0';
    out->v6.sin6_scope_id = if_nametoindex(scope);
  }
  out->v6.sin6_family = AF_INET6;
  out->v6.sin6_port = htons(number);
  return inet_pton(AF_INET6, text, &out->v6.sin6_addr) == 1 ? sizeof out->v6 : 0;
}

static napi_value result(napi_env env, int value) {
  napi_value out = NULL;
  napi_create_int32(env, value, &out);
  return out;
}

static int set(int fd, int level, int option, int value) {
  return setsockopt(fd, level, option, &value, sizeof value);
}

/*
 * open(host, port, isShared, adopt): a bound socket that receives coalesced datagrams and never fragments.
 *
 * libuv sets SO_REUSEADDR on a descriptor that it takes over, which lets any local user bind the same port
 * and take its datagrams. So adopt(fd) hands it over first, and only then is the option set and the port bound.
 */
static napi_value open_socket(napi_env env, napi_callback_info info) {
  size_t count = 4;
  napi_value args[4];
  address local;
  bool is_shared = false;
  if (napi_get_cb_info(env, info, &count, args, NULL, NULL) != napi_ok) return result(env, -EINVAL);
  socklen_t length = read_address(env, args[0], args[1], &local);
  if (!length) return result(env, -EINVAL);
  napi_get_value_bool(env, args[2], &is_shared);

  int fd = socket(local.any.sa_family, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
  if (fd < 0) return result(env, -errno);
  int failed = local.any.sa_family == AF_INET
                   ? set(fd, IPPROTO_IP, IP_MTU_DISCOVER, IP_PMTUDISC_DO)
                   : set(fd, IPPROTO_IPV6, IPV6_V6ONLY, 1) ||
                         set(fd, IPPROTO_IPV6, IPV6_MTU_DISCOVER, IPV6_PMTUDISC_DO);
  /* Setting a segment size of 0 changes nothing, and fails where the kernel cannot segment. */
  if (failed || set(fd, SOL_UDP, UDP_SEGMENT, 0) || set(fd, SOL_UDP, UDP_GRO, 1)) {
    int cause = errno;
    close(fd);
    return result(env, -cause);
  }
  napi_value descriptor = result(env, fd);
  if (napi_call_function(env, args[3], args[3], 1, &descriptor, NULL) != napi_ok) {
    close(fd);
    return result(env, -EINVAL);
  }
  if (set(fd, SOL_SOCKET, SO_REUSEADDR, is_shared) || bind(fd, &local.any, length))
    return result(env, -errno);
  return descriptor;
}

/* send(fd, host, port, bytes, segmentBytes): sends bytes as datagrams of segmentBytes each. */
static napi_value send_segments(napi_env env, napi_callback_info info) {
  size_t count = 5;
  napi_value args[5];
  int32_t fd;
  uint32_t segment_bytes;
  address remote;
  struct iovec bytes;
  struct msghdr message = {.msg_name = &remote, .msg_iov = &bytes, .msg_iovlen = 1};
  if (napi_get_cb_info(env, info, &count, args, NULL, NULL) != napi_ok ||
      napi_get_value_int32(env, args[0], &fd) != napi_ok ||
      !(message.msg_namelen = read_address(env, args[1], args[2], &remote)) ||
      napi_get_buffer_info(env, args[3], &bytes.iov_base, &bytes.iov_len) != napi_ok ||
      napi_get_value_uint32(env, args[4], &segment_bytes) != napi_ok || segment_bytes > UINT16_MAX)
    return result(env, -EINVAL);

  union {
    char space[CMSG_SPACE(sizeof(uint16_t))];
    struct cmsghdr header;
  } control = {0};
  if (bytes.iov_len > segment_bytes) {
    uint16_t size = segment_bytes;
    control.header.cmsg_level = SOL_UDP;
    control.header.cmsg_type = UDP_SEGMENT;
    control.header.cmsg_len = CMSG_LEN(sizeof size);
    memcpy(CMSG_DATA(&control.header), &size, sizeof size);
    message.msg_control = &control;
    message.msg_controllen = sizeof control;
  }
  return result(env, sendmsg(fd, &message, MSG_DONTWAIT) < 0 ? -errno : 0);
}

/* discard(arrayBuffer): frees its memory now, and leaves it empty. */
static napi_value discard(napi_env env, napi_callback_info info) {
  size_t count = 1;
  napi_value buffer;
  if (napi_get_cb_info(env, info, &count, &buffer, NULL, NULL) == napi_ok)
    napi_detach_arraybuffer(env, buffer);
  return NULL;
}

NAPI_MODULE_INIT() {
  napi_property_descriptor functions[] = {
      {.utf8name = "open", .method = open_socket},
      {.utf8name = "send", .method = send_segments},
      {.utf8name = "discard", .method = discard},
  };
  return napi_define_properties(env, exports, 3, functions) == napi_ok ? exports : NULL;
}
