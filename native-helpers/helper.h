/*
 * What every C file of the helper shares. A file adds a function to the module with HELPER_FUNCTION:
 *
 *   HELPER_FUNCTION(pageOffset) {
 *     struct bytes buffer;
 *     REQUIRE(get_bytes(env, args[0], &buffer));
 *     return make_number(env, (uintptr_t)buffer.data % 4096);
 *   }
 *
 * Each `get_` function throws a TypeError and gives false for a value of the wrong kind.
 */
#ifndef PNFS_HELPER_H
#define PNFS_HELPER_H

#include <node_api.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* `args` always has this many values; those that the caller left out are `undefined`. */
#define MAX_ARGUMENTS 8

struct helper_function {
  const char *name;
  napi_value (*body)(napi_env env, const napi_value *args);
  struct helper_function *next;
};

void register_function(struct helper_function *function);

#define HELPER_FUNCTION(name)                                                       \
  static napi_value name##_body(napi_env env, const napi_value *args);              \
  __attribute__((constructor)) static void name##_register(void) {                  \
    static struct helper_function function = {#name, name##_body, NULL};            \
    register_function(&function);                                                   \
  }                                                                                 \
  static napi_value name##_body(napi_env env, const napi_value *args)

/* Leaves a HELPER_FUNCTION when a step has failed, and so has thrown. */
#define REQUIRE(succeeded)         \
  do {                             \
    if (!(succeeded)) return NULL; \
  } while (0)

struct bytes {
  uint8_t *data;
  size_t length;
};

bool get_bytes(napi_env env, napi_value value, struct bytes *bytes);
bool get_int32(napi_env env, napi_value value, int32_t *number);
bool get_int64(napi_env env, napi_value value, int64_t *number);
bool get_bigint(napi_env env, napi_value value, uint64_t *number);
bool get_bool(napi_env env, napi_value value, bool *flag);
/* Refuses a string that does not fit, or that holds a NUL. */
bool get_string(napi_env env, napi_value value, char *text, size_t capacity);
/* An array of at most `capacity` buffers. */
bool get_bytes_array(napi_env env, napi_value value, struct bytes *list, uint32_t capacity, uint32_t *count);

napi_value make_number(napi_env env, double number);
napi_value make_bool(napi_env env, bool flag);

/* A JavaScript function that the event loop calls from native code. */
struct callback {
  napi_env env;
  napi_ref function;
  napi_async_context context;
};

bool keep_callback(napi_env env, napi_value function, const char *name, struct callback *callback);
void drop_callback(const struct callback *callback);
/* `make_argument`, unless NULL, gives the one argument. What the function throws is an uncaught exception. */
void call_back(const struct callback *callback, napi_value (*make_argument)(napi_env env, void *data), void *data);

/* An Error like those of node:fs, with a `code` such as "ENOENT". */
napi_value make_system_error(napi_env env, const char *call, int error_number);
/* Throws that error and gives NULL, for `return throw_system_error(env, "ioctl", errno)`. */
napi_value throw_system_error(napi_env env, const char *call, int error_number);

/*
 * Runs `work` on Node's thread pool, and gives a promise. `work` gives a result, or minus an errno, which rejects.
 * `job` must come from malloc, and is freed. `keep`, unless NULL, is an object kept alive meanwhile, such as a buffer.
 */
napi_value run_in_pool(napi_env env, const char *call, int64_t (*work)(void *job), void *job, napi_value keep);

/* The same on a new thread, for work that may block for long. The caller bounds how many there are. */
napi_value run_in_thread(napi_env env, const char *call, int64_t (*work)(void *job), void *job, napi_value keep);

/* For `work`: whether its thread ends with it. Where no thread can be had, the pool does the work instead. */
bool is_thread_of_one_job(void);

/* Starts a thread with a small stack. It inherits a full mask, so no signal comes to it but those that it unblocks. */
bool start_detached(void *(*work)(void *argument), void *argument);

#endif
