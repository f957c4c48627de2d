/*
 * A connection to systemd-logind, for src/node/host/logind.ts, which passes the right types. libsystemd speaks D-Bus.
 * It is loaded with the first connection, so that this file builds without its headers and loads without the library.
 *
 * A process has at most one connection, and nothing here blocks. JavaScript is told when the socket is ready, and then
 * fetches the events one by one. So it never runs inside libsystemd, and may close the connection at any time.
 */
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <node_api.h>
#include <poll.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <uv.h>

#define SERVICE "org.freedesktop.login1"
#define PATH "/org/freedesktop/login1"
#define MANAGER SERVICE ".Manager"
#define SLEEP_SIGNAL "type='signal',sender='" SERVICE "',interface='" MANAGER "',member='PrepareForSleep'"
#define OWNER_SIGNAL "type='signal',sender='org.freedesktop.DBus',member='NameOwnerChanged',arg0='" SERVICE "'"

typedef struct sd_bus sd_bus;
typedef struct sd_bus_message sd_bus_message;
/* The first two fields of sd_bus_error. */
typedef struct {
  const char *name, *message;
} bus_error;
typedef int (*handler)(sd_bus_message *, void *, bus_error *);

/* The functions of sd-bus(3) that are used, each without its prefix sd_bus_. */
#define FUNCTIONS(F)                                                                                           \
  F(int, new, sd_bus **)                                                                                       \
  F(int, set_address, sd_bus *, const char *)                                                                  \
  F(int, set_bus_client, sd_bus *, int)                                                                        \
  F(int, start, sd_bus *)                                                                                      \
  F(sd_bus *, close_unref, sd_bus *)                                                                           \
  F(int, get_fd, sd_bus *)                                                                                     \
  F(int, get_events, sd_bus *)                                                                                 \
  F(int, process, sd_bus *, sd_bus_message **)                                                                 \
  F(int, add_match_async, sd_bus *, void *, const char *, handler, handler, void *)                            \
  F(int, call_method_async, sd_bus *, void *, const char *, const char *, const char *, const char *, handler, \
    void *, const char *, ...)                                                                                 \
  F(int, message_read, sd_bus_message *, const char *, ...)                                                    \
  F(const char *, message_get_destination, sd_bus_message *)                                                   \
  F(const bus_error *, message_get_error, sd_bus_message *)

#define DECLARE(result, name, ...) result (*name)(__VA_ARGS__);
static struct {
  FUNCTIONS(DECLARE)
} sd;

/* `poll` watches a copy of the socket, since libsystemd closes its own when the bus goes away. */
typedef struct {
  uv_poll_t poll;
  int socket;
  sd_bus *bus;
  napi_env env;
  napi_ref on_ready;
} connection;
static connection *current;

/* What the last message has meant. `kind` is NULL if it has meant nothing. */
static struct {
  const char *kind;
  int descriptor;
  char error[128], message[256];
} event;

static bool load_library(void) {
  void *library = dlopen("libsystemd.so.0", RTLD_LAZY);
#define LOAD(result, name, ...) &&(sd.name = dlsym(library, "sd_bus_" #name))
  return library FUNCTIONS(LOAD);
}

/* The bus checks the sender of a broadcast against our rules. Anyone can address a signal to us, so those are ignored. */
static bool is_broadcast(sd_bus_message *signal) { return !sd.message_get_destination(signal); }

static int on_sleep_signal(sd_bus_message *signal, void *data, bus_error *error) {
  (void)data, (void)error;
  int begins;
  if (is_broadcast(signal) && sd.message_read(signal, "b", &begins) > 0) event.kind = begins ? "sleep" : "wake";
  return 0;
}

static int on_owner_signal(sd_bus_message *signal, void *data, bus_error *error) {
  (void)data, (void)error;
  const char *name, *before, *now;
  if (is_broadcast(signal) && sd.message_read(signal, "sss", &name, &before, &now) > 0 && *now) event.kind = "start";
  return 0;
}

static int on_answer(sd_bus_message *answer, void *data, bus_error *error) {
  (void)data, (void)error;
  const bus_error *refusal = sd.message_get_error(answer);
  int lock;
  // The message owns its descriptor. The copy is closed on exec, so that no child process keeps the lock.
  if (!refusal && sd.message_read(answer, "h", &lock) > 0) event.descriptor = fcntl(lock, F_DUPFD_CLOEXEC, 3);
  event.kind = event.descriptor < 0 ? "refusal" : "lock";
  snprintf(event.error, sizeof event.error, "%s", refusal ? refusal->name : "");
  snprintf(event.message, sizeof event.message, "%s", refusal && refusal->message ? refusal->message : "No lock came");
  return 0;
}

static void on_socket_ready(uv_poll_t *poll, int status, int events) {
  (void)status, (void)events;
  napi_env env = ((connection *)poll)->env;
  napi_handle_scope scope;
  napi_value global, callback, thrown;
  napi_open_handle_scope(env, &scope);
  napi_get_global(env, &global);
  napi_get_reference_value(env, ((connection *)poll)->on_ready, &callback);
  if (napi_make_callback(env, NULL, global, callback, 0, NULL, NULL) == napi_pending_exception &&
      napi_get_and_clear_last_exception(env, &thrown) == napi_ok)
    napi_fatal_exception(env, thrown);
  napi_close_handle_scope(env, scope);
}

static void watch_socket(void) {
  int wanted = sd.get_events(current->bus);
  // No wanted event means that messages are queued. A socket is nearly always writable, so that wakes us at once.
  bool writes = wanted <= 0 || wanted & POLLOUT;
  uv_poll_start(&current->poll, UV_READABLE | (writes ? UV_WRITABLE : 0), on_socket_ready);
}

static napi_value fail(napi_env env, const char *message) {
  napi_throw_error(env, NULL, message);
  return NULL;
}

/* Returns a copy of the socket's descriptor, or a negated errno. */
static int open_bus(sd_bus **bus, const char *address) {
  int status;
  if ((status = sd.new(bus)) < 0 || (status = sd.set_address(*bus, address)) < 0 ||
      (status = sd.set_bus_client(*bus, 1)) < 0 || (status = sd.start(*bus)) < 0 ||
      (status = sd.add_match_async(*bus, NULL, SLEEP_SIGNAL, on_sleep_signal, NULL, NULL)) < 0 ||
      (status = sd.add_match_async(*bus, NULL, OWNER_SIGNAL, on_owner_signal, NULL, NULL)) < 0 ||
      (status = sd.get_fd(*bus)) < 0)
    return status;
  return (status = fcntl(status, F_DUPFD_CLOEXEC, 3)) < 0 ? -errno : status;
}

/* open(address: string, onReady: () => void) throws if there is no library or no bus. */
static napi_value open_connection(napi_env env, napi_callback_info info) {
  napi_value arguments[2];
  size_t count = 2;
  char address[1024] = "";
  uv_loop_t *loop;
  if (current) return fail(env, "This process is connected already");
  if (!load_library()) return fail(env, "libsystemd.so.0 is missing or too old");
  napi_get_cb_info(env, info, &count, arguments, NULL, NULL);
  napi_get_value_string_utf8(env, arguments[0], address, sizeof address, NULL);
  napi_get_uv_event_loop(env, &loop);

  connection *opened = calloc(1, sizeof *opened);
  if (!opened) return fail(env, strerror(ENOMEM));
  int status = opened->socket = open_bus(&opened->bus, address);
  if (status >= 0 && (status = uv_poll_init(loop, &opened->poll, opened->socket)) < 0) close(opened->socket);
  if (status < 0) {
    sd.close_unref(opened->bus);
    free(opened);
    return fail(env, strerror(-status));
  }
  opened->env = env;
  napi_create_reference(env, arguments[1], 1, &opened->on_ready);
  uv_unref((uv_handle_t *)&opened->poll);
  current = opened;
  watch_socket();
  return NULL;
}

/* inhibit(who: string, why: string, mode: string) asks for a lock on sleep. A "lock" or a "refusal" follows. */
static napi_value inhibit(napi_env env, napi_callback_info info) {
  napi_value arguments[3];
  size_t count = 3;
  char texts[3][256] = {""};
  if (!current) return fail(env, strerror(ENOTCONN));
  napi_get_cb_info(env, info, &count, arguments, NULL, NULL);
  for (int at = 0; at < 3; at++) napi_get_value_string_utf8(env, arguments[at], texts[at], sizeof texts[at], NULL);
  int status = sd.call_method_async(current->bus, NULL, SERVICE, PATH, MANAGER, "Inhibit", on_answer, NULL, "ssss",
                                    "sleep", texts[0], texts[1], texts[2]);
  watch_socket();
  return status < 0 ? fail(env, strerror(-status)) : NULL;
}

static void set_text(napi_env env, napi_value object, const char *key, const char *text) {
  napi_value value;
  napi_create_string_utf8(env, text, NAPI_AUTO_LENGTH, &value);
  napi_set_named_property(env, object, key, value);
}

/* next() returns { kind, descriptor, error, message }, or undefined if there is no event now. */
static napi_value next_event(napi_env env, napi_callback_info info) {
  (void)info;
  if (!current) return NULL;
  int status;
  memset(&event, 0, sizeof event);
  event.descriptor = -1;
  do status = sd.process(current->bus, NULL);
  while (status > 0 && !event.kind);
  if (status < 0 && !event.kind) event.kind = "end";
  watch_socket();
  if (!event.kind) return NULL;

  napi_value result, descriptor;
  napi_create_object(env, &result);
  napi_create_int32(env, event.descriptor, &descriptor);
  napi_set_named_property(env, result, "descriptor", descriptor);
  set_text(env, result, "kind", event.kind);
  set_text(env, result, "error", event.error);
  set_text(env, result, "message", event.message);
  return result;
}

static void free_connection(uv_handle_t *poll) { free(poll); }

/* close() leaves the locks as they are. */
static napi_value close_connection(napi_env env, napi_callback_info info) {
  (void)info;
  if (!current) return NULL;
  uv_close((uv_handle_t *)&current->poll, free_connection);
  close(current->socket);
  sd.close_unref(current->bus);
  napi_delete_reference(env, current->on_ready);
  current = NULL;
  return NULL;
}

NAPI_MODULE_INIT() {
  napi_property_descriptor functions[] = {
      {.utf8name = "open", .method = open_connection},
      {.utf8name = "inhibit", .method = inhibit},
      {.utf8name = "next", .method = next_event},
      {.utf8name = "close", .method = close_connection},
  };
  return napi_define_properties(env, exports, 4, functions) == napi_ok ? exports : NULL;
}
