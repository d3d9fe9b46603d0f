/*
 * A write that may sleep in the kernel for as long as a server is silent, and so gets a thread of its own. It can also
 * end in a byte that cannot be read, which Node has no way to do: the receiver acts on what comes before that byte, and
 * then fails with EFAULT. src/fuse/device/invalidations.ts says what both are for.
 *
 * Such a write can wait for a request that only the next daemon will answer, and no signal ends that wait. So its thread
 * lets go of the process's other descriptors. They then close when the process is killed, which the keeper waits for.
 */
#include <errno.h>
#include <sched.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>
#include <uv.h>

#include "helper.h"

struct blocking_write {
  int32_t fd;
  struct bytes message;
  bool is_torn;
  /* Through which the thread tells the event loop that it is done. */
  int wake_fd;
};

#ifndef SYS_close_range
#define SYS_close_range 436
#endif
#define WITH_OWN_TABLE 2
/* Before Linux 5.9 descriptors are closed one by one. A daemon has fewer than this, but for a great many servers. */
#define MOST_DESCRIPTORS 1024

static void keep_only(int one, int other) {
  int low = one < other ? one : other, high = one < other ? other : one;
  if (syscall(SYS_close_range, high + 1, ~0U, WITH_OWN_TABLE) == 0) {
    if (high - low > 1) syscall(SYS_close_range, low + 1, high - 1, 0);
    if (low > 0) syscall(SYS_close_range, 0, low - 1, 0);
  } else if (unshare(CLONE_FILES) == 0) {
    for (int fd = 0; fd < MOST_DESCRIPTORS; fd++) {
      if (fd != low && fd != high) close(fd);
    }
  }
}

static int64_t write_message(void *data) {
  struct blocking_write *job = data;
  if (is_thread_of_one_job()) keep_only(job->fd, job->wake_fd);
  struct iovec parts[] = {{job->message.data, job->message.length}, {NULL, 1}};
  return writev(job->fd, parts, job->is_torn ? 2 : 1) < 0 ? -errno : 0;
}

HELPER_FUNCTION(writeBlocking) {
  struct blocking_write wanted;
  REQUIRE(get_int32(env, args[0], &wanted.fd) && get_bytes(env, args[1], &wanted.message));
  REQUIRE(get_bool(env, args[2], &wanted.is_torn));
  uv_loop_t *loop;
  REQUIRE(napi_get_uv_event_loop(env, &loop) == napi_ok);
  wanted.wake_fd = loop->async_io_watcher.fd;
  struct blocking_write *job = malloc(sizeof *job);
  if (job != NULL) *job = wanted;
  return run_in_thread(env, "writev", write_message, job, args[1]);
}
