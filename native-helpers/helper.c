/* The conveniences that helper.h declares. */
#include "helper.h"

#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define STACK_BYTES (256 * 1024)

/* From libuv, which Node exports. Its header is not among those of Node-API. */
char *uv_err_name_r(int error, char *name, size_t capacity);

static bool expect(napi_env env, bool holds, const char *message) {
  if (!holds) napi_throw_type_error(env, NULL, message);
  return holds;
}

bool get_bytes(napi_env env, napi_value value, struct bytes *bytes) {
  napi_status status = napi_get_buffer_info(env, value, (void **)&bytes->data, &bytes->length);
  return expect(env, status == napi_ok, "expected a buffer");
}

bool get_int32(napi_env env, napi_value value, int32_t *number) {
  return expect(env, napi_get_value_int32(env, value, number) == napi_ok, "expected a number");
}

bool get_int64(napi_env env, napi_value value, int64_t *number) {
  return expect(env, napi_get_value_int64(env, value, number) == napi_ok, "expected a number");
}

bool get_bigint(napi_env env, napi_value value, uint64_t *number) {
  bool lossless = false;
  napi_get_value_bigint_uint64(env, value, number, &lossless);
  return expect(env, lossless, "expected an unsigned 64-bit bigint");
}

bool get_bool(napi_env env, napi_value value, bool *flag) {
  return expect(env, napi_get_value_bool(env, value, flag) == napi_ok, "expected a boolean");
}

bool get_string(napi_env env, napi_value value, char *text, size_t capacity) {
  size_t length;
  return expect(env, napi_get_value_string_utf8(env, value, NULL, 0, &length) == napi_ok, "expected a string") &&
         expect(env, length < capacity, "the string is too long") &&
         napi_get_value_string_utf8(env, value, text, capacity, NULL) == napi_ok &&
         expect(env, strlen(text) == length, "the string holds a NUL");
}

bool get_bytes_array(napi_env env, napi_value value, struct bytes *list, uint32_t capacity, uint32_t *count) {
  if (!expect(env, napi_get_array_length(env, value, count) == napi_ok, "expected an array")) return false;
  if (!expect(env, *count <= capacity, "too many buffers")) return false;
  for (uint32_t index = 0; index < *count; index++) {
    napi_value element;
    if (napi_get_element(env, value, index, &element) != napi_ok) return false;
    if (!get_bytes(env, element, &list[index])) return false;
  }
  return true;
}

napi_value make_number(napi_env env, double number) {
  napi_value value = NULL;
  napi_create_double(env, number, &value);
  return value;
}

napi_value make_bool(napi_env env, bool flag) {
  napi_value value = NULL;
  napi_get_boolean(env, flag, &value);
  return value;
}

bool keep_callback(napi_env env, napi_value function, const char *name, struct callback *callback) {
  napi_value label;
  callback->env = env;
  return napi_create_string_utf8(env, name, NAPI_AUTO_LENGTH, &label) == napi_ok &&
         napi_create_reference(env, function, 1, &callback->function) == napi_ok &&
         napi_async_init(env, function, label, &callback->context) == napi_ok;
}

void drop_callback(const struct callback *callback) {
  napi_async_destroy(callback->env, callback->context);
  napi_delete_reference(callback->env, callback->function);
}

void call_back(const struct callback *callback, napi_value (*make_argument)(napi_env env, void *data), void *data) {
  napi_env env = callback->env;
  napi_handle_scope scope;
  napi_value function, error;
  if (napi_open_handle_scope(env, &scope) != napi_ok) return;
  napi_value argument = make_argument == NULL ? NULL : make_argument(env, data);
  napi_get_reference_value(env, callback->function, &function);
  napi_status status = napi_make_callback(env, callback->context, function, function, argument != NULL, &argument, NULL);
  if (status == napi_pending_exception) {
    napi_get_and_clear_last_exception(env, &error);
    napi_fatal_exception(env, error);
  }
  napi_close_handle_scope(env, scope);
}

napi_value make_system_error(napi_env env, const char *call, int error_number) {
  char name[64], text[256];
  napi_value code, message, error = NULL;
  uv_err_name_r(-error_number, name, sizeof name);
  snprintf(text, sizeof text, "%s: %s", call, strerror(error_number));
  REQUIRE(napi_create_string_utf8(env, name, NAPI_AUTO_LENGTH, &code) == napi_ok);
  REQUIRE(napi_create_string_utf8(env, text, NAPI_AUTO_LENGTH, &message) == napi_ok);
  REQUIRE(napi_create_error(env, code, message, &error) == napi_ok);
  napi_set_named_property(env, error, "errno", make_number(env, -error_number));
  return error;
}

napi_value throw_system_error(napi_env env, const char *call, int error_number) {
  napi_throw(env, make_system_error(env, call, error_number));
  return NULL;
}

struct pool_task {
  const char *call;
  int64_t (*work)(void *job);
  void *job;
  int64_t result;
  napi_ref kept;
  napi_deferred deferred;
  napi_async_work handle;
  napi_threadsafe_function done;
};

static void execute_task(napi_env env, void *data) {
  struct pool_task *task = data;
  task->result = task->work(task->job);
}

static void complete_task(napi_env env, napi_status status, void *data) {
  struct pool_task *task = data;
  if (task->result < 0) napi_reject_deferred(env, task->deferred, make_system_error(env, task->call, -task->result));
  else napi_resolve_deferred(env, task->deferred, make_number(env, task->result));
  if (task->kept != NULL) napi_delete_reference(env, task->kept);
  if (task->handle != NULL) napi_delete_async_work(env, task->handle);
  free(task->job);
  free(task);
}

static bool queue_task(napi_env env, napi_value name, struct pool_task *task) {
  return napi_create_async_work(env, NULL, name, execute_task, complete_task, task, &task->handle) == napi_ok &&
         napi_queue_async_work(env, task->handle) == napi_ok;
}

static _Thread_local bool is_alone;

bool is_thread_of_one_job(void) { return is_alone; }

static void *execute_alone(void *data) {
  is_alone = true;
  napi_threadsafe_function done = ((struct pool_task *)data)->done;
  execute_task(NULL, data);
  if (napi_call_threadsafe_function(done, data, napi_tsfn_nonblocking) == napi_ok) {
    napi_release_threadsafe_function(done, napi_tsfn_release);
  }
  return NULL;
}

static void complete_alone(napi_env env, napi_value callback, void *context, void *data) {
  if (env != NULL) complete_task(env, napi_ok, data);
}

bool start_detached(void *(*work)(void *argument), void *argument) {
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, STACK_BYTES);
  pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
  sigset_t all, before;
  sigfillset(&all);
  pthread_sigmask(SIG_SETMASK, &all, &before);
  pthread_t thread;
  int failed = pthread_create(&thread, &attributes, work, argument);
  pthread_sigmask(SIG_SETMASK, &before, NULL);
  pthread_attr_destroy(&attributes);
  return !failed;
}

/* If no thread can be had, the pool does the work. */
static bool start_thread(napi_env env, napi_value name, struct pool_task *task) {
  if (napi_create_threadsafe_function(env, NULL, NULL, name, 0, 1, NULL, NULL, NULL, complete_alone, &task->done)) {
    return queue_task(env, name, task);
  }
  if (start_detached(execute_alone, task)) return true;
  napi_release_threadsafe_function(task->done, napi_tsfn_release);
  return queue_task(env, name, task);
}

static napi_value run_task(napi_env env, const char *call, int64_t (*work)(void *job), void *job, napi_value keep,
                           bool (*start)(napi_env env, napi_value name, struct pool_task *task)) {
  napi_value promise, name;
  struct pool_task *task = job == NULL ? NULL : calloc(1, sizeof *task);
  if (task == NULL || napi_create_promise(env, &task->deferred, &promise) != napi_ok) {
    free(job);
    free(task);
    return throw_system_error(env, call, ENOMEM);
  }
  task->call = call;
  task->work = work;
  task->job = job;
  task->result = -ECANCELED;
  bool queued = (keep == NULL || napi_create_reference(env, keep, 1, &task->kept) == napi_ok) &&
                napi_create_string_utf8(env, call, NAPI_AUTO_LENGTH, &name) == napi_ok && start(env, name, task);
  if (!queued) complete_task(env, napi_cancelled, task);
  return promise;
}

napi_value run_in_pool(napi_env env, const char *call, int64_t (*work)(void *job), void *job, napi_value keep) {
  return run_task(env, call, work, job, keep, queue_task);
}

napi_value run_in_thread(napi_env env, const char *call, int64_t (*work)(void *job), void *job, napi_value keep) {
  return run_task(env, call, work, job, keep, start_thread);
}
