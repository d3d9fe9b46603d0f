/*
 * MIT's GSS-API library (RFC 2744), looked up at run time. Its types are declared here, so that the helper builds on a
 * host with no Kerberos headers. gssStep can wait for a KDC: only a process that may block calls it.
 */
#include <dlfcn.h>
#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "helper.h"

#ifndef RTLD_DEEPBIND
#define RTLD_DEEPBIND 0
#endif

#define MAX_NAME 1024
#define MAX_KEYTAB_ENTRIES 4096
#define KEYCTL_JOIN_SESSION_KEYRING 1

enum { CONTINUE_NEEDED = 1, INITIATE = 1, MUTUAL_FLAG = 2, GSS_CODE = 1, MECHANISM_CODE = 2 };
#define IS_ERROR(major) (((major) & 0xffff0000) != 0)

typedef struct { size_t length; void *value; } gss_buffer;
typedef struct { uint32_t length; const void *elements; } gss_oid;
typedef struct { size_t count; gss_oid *elements; } gss_oid_set;
typedef struct { const char *key, *value; } gss_setting;
typedef struct { uint32_t count; gss_setting *elements; } gss_store;
typedef struct { uint32_t type, length; void *data; } lucid_key;
typedef struct {
  uint32_t version, initiate, end_time;
  uint64_t send_sequence, receive_sequence;
  uint32_t protocol;
  struct { uint32_t sign, seal; lucid_key key; } rfc1964;
  struct { uint32_t has_acceptor_subkey; lucid_key key, acceptor_subkey; } rfc4121;
} lucid_context;
typedef struct {
  int32_t magic;
  void *principal;
  int32_t timestamp;
  unsigned version;
  struct { int32_t magic, type; unsigned length; void *contents; } key;
} keytab_entry;

static gss_oid KERBEROS = {9, "\x2a\x86\x48\x86\xf7\x12\x01\x02\x02"};
static gss_oid PRINCIPAL_NAME = {10, "\x2a\x86\x48\x86\xf7\x12\x01\x02\x02\x01"};
static gss_oid SERVICE_NAME = {10, "\x2a\x86\x48\x86\xf7\x12\x01\x02\x01\x04"};

#define LIBRARY_FUNCTIONS(F)                                                                                          \
  F(uint32_t, gss_import_name, uint32_t *, gss_buffer *, gss_oid *, void **)                                          \
  F(uint32_t, gss_display_name, uint32_t *, void *, gss_buffer *, gss_oid **)                                         \
  F(uint32_t, gss_release_name, uint32_t *, void **)                                                                  \
  F(uint32_t, gss_acquire_cred_from, uint32_t *, void *, uint32_t, gss_oid_set *, int, gss_store *, void **, void *,  \
    uint32_t *)                                                                                                       \
  F(uint32_t, gss_release_cred, uint32_t *, void **)                                                                  \
  F(uint32_t, gss_init_sec_context, uint32_t *, void *, void **, void *, gss_oid *, uint32_t, uint32_t, void *,       \
    gss_buffer *, gss_oid **, gss_buffer *, uint32_t *, uint32_t *)                                                   \
  F(uint32_t, gss_inquire_context, uint32_t *, void *, void **, void **, uint32_t *, gss_oid **, uint32_t *, int *,   \
    int *)                                                                                                            \
  F(uint32_t, gss_delete_sec_context, uint32_t *, void **, gss_buffer *)                                              \
  F(uint32_t, gss_export_sec_context, uint32_t *, void **, gss_buffer *)                                              \
  F(uint32_t, gss_import_sec_context, uint32_t *, gss_buffer *, void **)                                              \
  F(uint32_t, gss_krb5_export_lucid_sec_context, uint32_t *, void **, uint32_t, lucid_context **)                     \
  F(uint32_t, gss_krb5_free_lucid_sec_context, uint32_t *, lucid_context *)                                           \
  F(uint32_t, gss_get_mic, uint32_t *, void *, uint32_t, gss_buffer *, gss_buffer *)                                  \
  F(uint32_t, gss_verify_mic, uint32_t *, void *, gss_buffer *, gss_buffer *, uint32_t *)                             \
  F(uint32_t, gss_wrap, uint32_t *, void *, int, uint32_t, gss_buffer *, int *, gss_buffer *)                         \
  F(uint32_t, gss_unwrap, uint32_t *, void *, gss_buffer *, gss_buffer *, int *, uint32_t *)                          \
  F(uint32_t, gss_display_status, uint32_t *, uint32_t, int, gss_oid *, uint32_t *, gss_buffer *)                     \
  F(uint32_t, gss_release_buffer, uint32_t *, gss_buffer *)                                                           \
  F(int32_t, krb5_init_context, void **)                                                                              \
  F(void, krb5_free_context, void *)                                                                                  \
  F(const char *, krb5_get_error_message, void *, int32_t)                                                            \
  F(void, krb5_free_error_message, void *, const char *)                                                              \
  F(const char *, krb5_cc_default_name, void *)                                                                       \
  F(int32_t, krb5_kt_resolve, void *, const char *, void **)                                                          \
  F(int32_t, krb5_kt_start_seq_get, void *, void *, void **)                                                          \
  F(int32_t, krb5_kt_next_entry, void *, void *, keytab_entry *, void **)                                             \
  F(int32_t, krb5_kt_end_seq_get, void *, void *, void **)                                                            \
  F(int32_t, krb5_kt_close, void *, void *)                                                                           \
  F(int32_t, krb5_free_keytab_entry_contents, void *, keytab_entry *)                                                 \
  F(int32_t, krb5_unparse_name, void *, void *, char **)                                                              \
  F(void, krb5_free_unparsed_name, void *, char *)

#define DECLARE(result, name, ...) static result (*name)(__VA_ARGS__);
LIBRARY_FUNCTIONS(DECLARE)

static bool is_loaded;

static napi_value make_string(napi_env env, const char *text, size_t length) {
  napi_value value = NULL;
  napi_create_string_utf8(env, text, length, &value);
  return value;
}

static napi_value make_bytes(napi_env env, const void *data, size_t length) {
  napi_value value = NULL;
  napi_create_buffer_copy(env, length, length == 0 ? "" : data, NULL, &value);
  return value;
}

/* Copies a buffer of the library's, and frees it. */
static napi_value take_bytes(napi_env env, gss_buffer *buffer) {
  uint32_t minor;
  napi_value value = make_bytes(env, buffer->value, buffer->length);
  gss_release_buffer(&minor, buffer);
  return value;
}

static napi_value throw_status(napi_env env, napi_value message, uint32_t major, uint32_t minor) {
  napi_value error;
  REQUIRE(napi_create_error(env, NULL, message, &error) == napi_ok);
  napi_set_named_property(env, error, "major", make_number(env, major));
  napi_set_named_property(env, error, "minor", make_number(env, (int32_t)minor));
  napi_throw(env, error);
  return NULL;
}

/* Throws an Error with the library's words, and its `major` and `minor` status. */
static napi_value throw_gss_error(napi_env env, uint32_t major, uint32_t minor) {
  uint32_t ignored, more = 0;
  gss_buffer text = {0, NULL};
  gss_display_status(&ignored, minor ? minor : major, minor ? MECHANISM_CODE : GSS_CODE, &KERBEROS, &more, &text);
  napi_value message = make_string(env, text.value ? text.value : "", text.length);
  gss_release_buffer(&ignored, &text);
  return throw_status(env, message, major, minor);
}

static napi_value throw_krb5_error(napi_env env, void *library, int32_t code) {
  const char *text = krb5_get_error_message(library, code);
  napi_value message = make_string(env, text, NAPI_AUTO_LENGTH);
  krb5_free_error_message(library, text);
  return throw_status(env, message, 0, code);
}

static bool require_library(napi_env env) {
  if (!is_loaded) napi_throw_error(env, NULL, "the Kerberos library is not loaded");
  return is_loaded;
}

/* Gives why the library cannot be loaded, or nothing. It binds to its own OpenSSL, and not to the one in Node. */
HELPER_FUNCTION(gssLoad) {
  if (is_loaded) return NULL;
  void *library = dlopen("libgssapi_krb5.so.2", RTLD_NOW | RTLD_LOCAL | RTLD_DEEPBIND);
  if (library == NULL) return make_string(env, dlerror(), NAPI_AUTO_LENGTH);
#define FIND(result, name, ...) \
  if ((name = dlsym(library, #name)) == NULL) return make_string(env, "it has no " #name, NAPI_AUTO_LENGTH);
  LIBRARY_FUNCTIONS(FIND)
  is_loaded = true;
  return NULL;
}

/* Whoever has a session keyring may read the tickets in it, whatever their uid. */
HELPER_FUNCTION(leaveSessionKeyring) {
  bool has_left = syscall(SYS_keyctl, KEYCTL_JOIN_SESSION_KEYRING, NULL) >= 0;
  /* Where keyctl is missing or filtered out, no keyring can be read either. */
  return has_left || errno == ENOSYS || errno == EPERM ? NULL : throw_system_error(env, "keyctl", errno);
}

HELPER_FUNCTION(defaultTicketCache) {
  void *library;
  REQUIRE(require_library(env));
  int32_t code = krb5_init_context(&library);
  if (code != 0) return throw_krb5_error(env, NULL, code);
  const char *name = krb5_cc_default_name(library);
  napi_value value = make_string(env, name ? name : "", NAPI_AUTO_LENGTH);
  krb5_free_context(library);
  return value;
}

static int32_t list_keytab(napi_env env, void *library, void *keytab, napi_value names) {
  void *cursor;
  keytab_entry entry;
  int32_t code = krb5_kt_start_seq_get(library, keytab, &cursor);
  if (code != 0) return code;
  for (uint32_t count = 0; count < MAX_KEYTAB_ENTRIES && krb5_kt_next_entry(library, keytab, &entry, &cursor) == 0;) {
    char *name;
    if (krb5_unparse_name(library, entry.principal, &name) == 0) {
      napi_set_element(env, names, count++, make_string(env, name, NAPI_AUTO_LENGTH));
      krb5_free_unparsed_name(library, name);
    }
    krb5_free_keytab_entry_contents(library, &entry);
  }
  return krb5_kt_end_seq_get(library, keytab, &cursor);
}

HELPER_FUNCTION(keytabPrincipals) {
  char name[PATH_MAX];
  void *library, *keytab;
  napi_value names;
  REQUIRE(require_library(env) && get_string(env, args[0], name, sizeof name));
  REQUIRE(napi_create_array(env, &names) == napi_ok);
  int32_t code = krb5_init_context(&library);
  if (code != 0) return throw_krb5_error(env, NULL, code);
  if ((code = krb5_kt_resolve(library, name, &keytab)) == 0) {
    code = list_keytab(env, library, keytab, names);
    krb5_kt_close(library, keytab);
  }
  if (code != 0) names = throw_krb5_error(env, library, code);
  krb5_free_context(library);
  return names;
}

/* A security context, and what it is being made from. */
struct context {
  void *handle, *credential, *target;
  uint32_t flags;
};

static void free_context(napi_env env, void *data, void *hint) {
  uint32_t minor;
  struct context *context = data;
  if (context->handle != NULL) gss_delete_sec_context(&minor, &context->handle, NULL);
  if (context->credential != NULL) gss_release_cred(&minor, &context->credential);
  if (context->target != NULL) gss_release_name(&minor, &context->target);
  free(context);
}

static bool get_context(napi_env env, napi_value value, struct context **context) {
  napi_valuetype type;
  bool is_context = napi_typeof(env, value, &type) == napi_ok && type == napi_object &&
                    napi_unwrap(env, value, (void **)context) == napi_ok;
  if (!is_context) napi_throw_type_error(env, NULL, "expected a security context");
  return is_context;
}

static bool get_buffer(napi_env env, napi_value value, gss_buffer *buffer) {
  struct bytes bytes;
  if (!get_bytes(env, value, &bytes)) return false;
  *buffer = (gss_buffer){bytes.length, bytes.data};
  return true;
}

HELPER_FUNCTION(gssContext) {
  napi_value value;
  REQUIRE(require_library(env) && napi_create_object(env, &value) == napi_ok);
  struct context *context = calloc(1, sizeof *context);
  if (context == NULL) return throw_system_error(env, "calloc", ENOMEM);
  if (napi_wrap(env, value, context, free_context, NULL, NULL) == napi_ok) return value;
  free(context);
  return NULL;
}

static uint32_t import_name(uint32_t *minor, char *text, gss_oid *type, void **name) {
  return gss_import_name(minor, &(gss_buffer){strlen(text), text}, type, name);
}

/* (context, service, cache, keytab, principal, isMutual). An empty string leaves the choice to the library. */
HELPER_FUNCTION(gssPrepare) {
  struct context *context;
  char service[MAX_NAME], cache[PATH_MAX], keytab[PATH_MAX], principal[MAX_NAME];
  bool is_mutual;
  REQUIRE(get_context(env, args[0], &context) && get_string(env, args[1], service, sizeof service));
  REQUIRE(get_string(env, args[2], cache, sizeof cache) && get_string(env, args[3], keytab, sizeof keytab));
  REQUIRE(get_string(env, args[4], principal, sizeof principal) && get_bool(env, args[5], &is_mutual));
  context->flags = is_mutual ? MUTUAL_FLAG : 0;

  gss_setting settings[2];
  gss_store store = {0, settings};
  if (*cache) settings[store.count++] = (gss_setting){"ccache", cache};
  if (*keytab) settings[store.count++] = (gss_setting){"client_keytab", keytab};
  void *name = NULL;
  uint32_t minor, ignored, major = import_name(&minor, service, &SERVICE_NAME, &context->target);
  if (!IS_ERROR(major) && *principal) major = import_name(&minor, principal, &PRINCIPAL_NAME, &name);
  /* With no credential, the library picks the cache of the default collection that suits the service. */
  if (!IS_ERROR(major) && store.count > 0) {
    gss_oid_set mechanisms = {1, &KERBEROS};
    major = gss_acquire_cred_from(&minor, name, 0, &mechanisms, INITIATE, &store, &context->credential, NULL, NULL);
  }
  if (IS_ERROR(major)) throw_gss_error(env, major, minor);
  if (name != NULL) gss_release_name(&ignored, &name);
  return NULL;
}

/* Takes the server's token, which is empty at first, and gives { token, isComplete, seconds }. */
HELPER_FUNCTION(gssStep) {
  struct context *context;
  gss_buffer input, output = {0, NULL};
  napi_value result;
  uint32_t minor, seconds = 0;
  REQUIRE(get_context(env, args[0], &context) && get_buffer(env, args[1], &input));
  REQUIRE(napi_create_object(env, &result) == napi_ok);
  uint32_t major = gss_init_sec_context(&minor, context->credential, &context->handle, context->target, &KERBEROS,
                                        context->flags, 0, NULL, &input, NULL, &output, NULL, &seconds);
  napi_set_named_property(env, result, "token", take_bytes(env, &output));
  if (IS_ERROR(major)) return throw_gss_error(env, major, minor);
  napi_set_named_property(env, result, "isComplete", make_bool(env, !(major & CONTINUE_NEEDED)));
  napi_set_named_property(env, result, "seconds", make_number(env, seconds));
  return result;
}

HELPER_FUNCTION(gssPrincipal) {
  struct context *context;
  void *name;
  gss_buffer text;
  uint32_t minor, ignored;
  REQUIRE(get_context(env, args[0], &context));
  uint32_t major = gss_inquire_context(&minor, context->handle, &name, NULL, NULL, NULL, NULL, NULL, NULL);
  if (IS_ERROR(major)) return throw_gss_error(env, major, minor);
  major = gss_display_name(&minor, name, &text, NULL);
  gss_release_name(&ignored, &name);
  return IS_ERROR(major) ? throw_gss_error(env, major, minor) : take_bytes(env, &text);
}

/* Uses the context up. */
HELPER_FUNCTION(gssExport) {
  struct context *context;
  gss_buffer exported;
  uint32_t minor;
  REQUIRE(get_context(env, args[0], &context));
  uint32_t major = gss_export_sec_context(&minor, &context->handle, &exported);
  return IS_ERROR(major) ? throw_gss_error(env, major, minor) : take_bytes(env, &exported);
}

struct import_job {
  struct context *context;
  size_t length;
  uint8_t exported[];
};

static int64_t import_context(void *data) {
  struct import_job *job = data;
  uint32_t minor;
  uint32_t major = gss_import_sec_context(&minor, &(gss_buffer){job->length, job->exported}, &job->context->handle);
  explicit_bzero(job->exported, job->length);
  return IS_ERROR(major) ? -EINVAL : 0;
}

/* On the thread pool, because the library reads its configuration. */
HELPER_FUNCTION(gssImport) {
  struct context *context;
  struct bytes exported;
  REQUIRE(get_context(env, args[0], &context) && get_bytes(env, args[1], &exported));
  struct import_job *job = malloc(sizeof *job + exported.length);
  if (job != NULL) {
    job->context = context;
    job->length = exported.length;
    memcpy(job->exported, exported.data, exported.length);
  }
  return run_in_pool(env, "gss_import_sec_context", import_context, job, args[0]);
}

/* Uses the context up. Gives { type, key, isAcceptorSubkey, sequence }, or nothing unless its tokens are RFC 4121's. */
HELPER_FUNCTION(gssKeys) {
  struct context *context;
  lucid_context *lucid;
  napi_value keys = NULL;
  uint32_t minor;
  REQUIRE(get_context(env, args[0], &context));
  uint32_t major = gss_krb5_export_lucid_sec_context(&minor, &context->handle, 1, &lucid);
  if (IS_ERROR(major)) return throw_gss_error(env, major, minor);
  if (lucid->protocol == 1 && napi_create_object(env, &keys) == napi_ok) {
    bool is_subkey = lucid->rfc4121.has_acceptor_subkey;
    lucid_key *key = is_subkey ? &lucid->rfc4121.acceptor_subkey : &lucid->rfc4121.key;
    napi_set_named_property(env, keys, "type", make_number(env, key->type));
    napi_set_named_property(env, keys, "key", make_bytes(env, key->data, key->length));
    napi_set_named_property(env, keys, "isAcceptorSubkey", make_bool(env, is_subkey));
    napi_set_named_property(env, keys, "sequence", make_number(env, lucid->send_sequence));
  }
  gss_krb5_free_lucid_sec_context(&minor, lucid);
  return keys;
}

HELPER_FUNCTION(gssSign) {
  struct context *context;
  gss_buffer message, token;
  uint32_t minor;
  REQUIRE(get_context(env, args[0], &context) && get_buffer(env, args[1], &message));
  uint32_t major = gss_get_mic(&minor, context->handle, 0, &message, &token);
  return IS_ERROR(major) ? throw_gss_error(env, major, minor) : take_bytes(env, &token);
}

HELPER_FUNCTION(gssVerify) {
  struct context *context;
  gss_buffer message, token;
  uint32_t minor;
  REQUIRE(get_context(env, args[0], &context) && get_buffer(env, args[1], &message));
  REQUIRE(get_buffer(env, args[2], &token));
  return make_bool(env, !IS_ERROR(gss_verify_mic(&minor, context->handle, &message, &token, NULL)));
}

HELPER_FUNCTION(gssWrap) {
  struct context *context;
  gss_buffer message, token;
  uint32_t minor;
  REQUIRE(get_context(env, args[0], &context) && get_buffer(env, args[1], &message));
  uint32_t major = gss_wrap(&minor, context->handle, true, 0, &message, NULL, &token);
  return IS_ERROR(major) ? throw_gss_error(env, major, minor) : take_bytes(env, &token);
}

/* Gives nothing for a token that is not genuine, or was not encrypted. */
HELPER_FUNCTION(gssUnwrap) {
  struct context *context;
  gss_buffer token, message = {0, NULL};
  uint32_t minor;
  int was_encrypted = false;
  REQUIRE(get_context(env, args[0], &context) && get_buffer(env, args[1], &token));
  if (IS_ERROR(gss_unwrap(&minor, context->handle, &token, &message, &was_encrypted, NULL))) return NULL;
  napi_value plain = take_bytes(env, &message);
  return was_encrypted ? plain : NULL;
}
