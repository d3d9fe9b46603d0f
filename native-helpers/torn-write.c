/*
 * A write whose last byte cannot be read, which Node has no way to make. The receiver acts on what comes before that
 * byte, and then fails with EFAULT. src/fuse/device/invalidations.ts says what that is for.
 */
#include <errno.h>
#include <stdlib.h>
#include <sys/uio.h>

#include "helper.h"

struct torn_write {
  int32_t fd;
  struct bytes head;
};

static int64_t write_torn(void *data) {
  struct torn_write *job = data;
  struct iovec parts[] = {{job->head.data, job->head.length}, {NULL, 1}};
  return writev(job->fd, parts, 2) < 0 && errno != EFAULT ? -errno : 0;
}

HELPER_FUNCTION(writeTorn) {
  struct torn_write wanted;
  REQUIRE(get_int32(env, args[0], &wanted.fd) && get_bytes(env, args[1], &wanted.head));
  struct torn_write *job = malloc(sizeof *job);
  if (job != NULL) *job = wanted;
  return run_in_pool(env, "writev", write_torn, job, args[1]);
}
