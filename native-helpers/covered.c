/*
 * Renames and removes a directory that has mounts on it, so that there is no moment at which it is bare. Linux refuses
 * that only to a caller whose own namespace has those mounts, so a thread leaves the namespace first.
 */
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <sched.h>
#include <stdlib.h>
#include <sys/mount.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "helper.h"

#define EXCHANGE 2 /* RENAME_EXCHANGE, which older C libraries lack */
#define CLONE_TREE 1 /* OPEN_TREE_CLONE, likewise */

struct covered_job {
  int32_t parent;
  char name[NAME_MAX + 1], other[NAME_MAX + 1];
};

/*
 * The copies are made private first, or their unmounting would spread to the originals. A caller with no privilege
 * cannot leave, and need not if the mounts are only in other namespaces.
 */
static bool leave_all_mounts(void) {
  if (unshare(CLONE_NEWNS) < 0) return errno == EPERM;
  return mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) == 0 && umount2("/", MNT_DETACH) == 0;
}

static int64_t do_exchange(void *data) {
  struct covered_job *job = data;
  if (!leave_all_mounts()) return -errno;
  return syscall(SYS_renameat2, job->parent, job->name, job->parent, job->other, EXCHANGE) < 0 ? -errno : 0;
}

static int64_t do_remove(void *data) {
  struct covered_job *job = data;
  return leave_all_mounts() && unlinkat(job->parent, job->name, AT_REMOVEDIR) == 0 ? 0 : -errno;
}

/* Never on the pool, whose threads must keep their namespace. */
static napi_value start(napi_env env, const char *call, int64_t (*work)(void *), const struct covered_job *job) {
  struct covered_job *copy = malloc(sizeof *copy);
  if (copy != NULL) *copy = *job;
  return run_in_thread(env, call, work, copy, NULL);
}

HELPER_FUNCTION(exchangeCovered) {
  struct covered_job job;
  REQUIRE(get_int32(env, args[0], &job.parent));
  REQUIRE(get_string(env, args[1], job.name, sizeof job.name));
  REQUIRE(get_string(env, args[2], job.other, sizeof job.other));
  return start(env, "rename", do_exchange, &job);
}

HELPER_FUNCTION(removeCovered) {
  struct covered_job job = {0};
  REQUIRE(get_int32(env, args[0], &job.parent));
  REQUIRE(get_string(env, args[1], job.name, sizeof job.name));
  return start(env, "rmdir", do_remove, &job);
}

HELPER_FUNCTION(openUncovered) {
  char path[PATH_MAX];
  REQUIRE(get_string(env, args[0], path, sizeof path));
#ifdef SYS_open_tree
  long fd = syscall(SYS_open_tree, AT_FDCWD, path, CLONE_TREE | O_CLOEXEC);
  return make_number(env, fd < 0 ? -errno : fd);
#else
  return make_number(env, -ENOSYS);
#endif
}
