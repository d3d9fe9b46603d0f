/* Sums of products in GF(2^8), by ISA-L's vector code. The library is looked up at run time, and may be absent. */
#include <dlfcn.h>
#include <limits.h>

#include "helper.h"

#define MAX_SOURCES 1024
#define MAX_OUTPUTS 2
/* ISA-L expands each coefficient into a table of this many bytes. */
#define TABLE_BYTES 32

static void (*init_tables)(int sources, int outputs, uint8_t *coefficients, uint8_t *tables);
static void (*encode_data)(int length, int sources, int outputs, uint8_t *tables, uint8_t **from, uint8_t **into);

/* Node exports OpenSSL's gf_mul. Unless ISA-L is bound to its own function of that name, short buffers crash it. */
static void *open_library(void) {
#ifdef RTLD_DEEPBIND
  return dlopen("libisal.so.2", RTLD_NOW | RTLD_LOCAL | RTLD_DEEPBIND);
#else
  return NULL;
#endif
}

HELPER_FUNCTION(loadIsal) {
  void *library = open_library();
  if (library != NULL) {
    init_tables = dlsym(library, "ec_init_tables");
    encode_data = dlsym(library, "ec_encode_data");
  }
  return make_bool(env, init_tables != NULL && encode_data != NULL);
}

/* Lists where the buffers are. False unless each has `length` bytes. */
static bool gather(const struct bytes *buffers, uint32_t count, size_t length, uint8_t **addresses) {
  for (uint32_t index = 0; index < count; index++) {
    if (buffers[index].length != length) return false;
    addresses[index] = buffers[index].data;
  }
  return true;
}

/* Not xor_gen and pq_gen: they need aligned buffers, and a write may begin at any byte. */
HELPER_FUNCTION(isalCombine) {
  struct bytes coefficients, sources[MAX_SOURCES], outputs[MAX_OUTPUTS];
  uint32_t source_count, output_count;
  REQUIRE(get_bytes(env, args[0], &coefficients));
  REQUIRE(get_bytes_array(env, args[1], sources, MAX_SOURCES, &source_count));
  REQUIRE(get_bytes_array(env, args[2], outputs, MAX_OUTPUTS, &output_count));
  if (init_tables == NULL || encode_data == NULL) {
    napi_throw_error(env, NULL, "ISA-L is not loaded");
    return NULL;
  }

  uint8_t *from[MAX_SOURCES], *into[MAX_OUTPUTS];
  size_t length = output_count > 0 ? outputs[0].length : 0;
  if (coefficients.length == 0 || coefficients.length != source_count * output_count || length > INT_MAX ||
      !gather(sources, source_count, length, from) || !gather(outputs, output_count, length, into)) {
    napi_throw_range_error(env, NULL, "parity needs buffers of one length, and a coefficient for each pair");
    return NULL;
  }

  uint8_t tables[MAX_SOURCES * MAX_OUTPUTS * TABLE_BYTES];
  init_tables(source_count, output_count, coefficients.data, tables);
  encode_data(length, source_count, output_count, tables, from, into);
  return NULL;
}
