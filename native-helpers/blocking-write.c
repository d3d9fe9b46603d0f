/*
 * A write that may sleep in the kernel for as long as a server is silent, and so gets a thread of its own. It can also
 * end in a byte that cannot be read, which Node has no way to do: the receiver acts on what comes before that byte, and
 * then fails with EFAULT. src/fuse/device/invalidations.ts says what both are for.
 */
#include <errno.h>
#include <stdlib.h>
#include <sys/uio.h>

#include "helper.h"

struct blocking_write {
  int32_t fd;
  struct bytes message;
  bool is_torn;
};

static int64_t write_message(void *data) {
  struct blocking_write *job = data;
  struct iovec parts[] = {{job->message.data, job->message.length}, {NULL, 1}};
  return writev(job->fd, parts, job->is_torn ? 2 : 1) < 0 ? -errno : 0;
}

HELPER_FUNCTION(writeBlocking) {
  struct blocking_write wanted;
  REQUIRE(get_int32(env, args[0], &wanted.fd) && get_bytes(env, args[1], &wanted.message));
  REQUIRE(get_bool(env, args[2], &wanted.is_torn));
  struct blocking_write *job = malloc(sizeof *job);
  if (job != NULL) *job = wanted;
  return run_in_thread(env, "writev", write_message, job, args[1]);
}
