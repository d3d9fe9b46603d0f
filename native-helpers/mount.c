/* mount(2) and umount(2). They run on the thread pool, because walking a path may need an answer from this process. */
#include <errno.h>
#include <limits.h>
#include <stdlib.h>
#include <sys/mount.h>

#include "helper.h"

struct mount_job {
  char source[PATH_MAX], target[PATH_MAX], type[64], data[256];
  int32_t flags;
};

static napi_value start(napi_env env, const char *call, int64_t (*work)(void *), const struct mount_job *job) {
  struct mount_job *copy = malloc(sizeof *copy);
  if (copy != NULL) *copy = *job;
  return run_in_pool(env, call, work, copy, NULL);
}

static int64_t do_mount(void *data) {
  struct mount_job *job = data;
  return mount(job->source, job->target, job->type, job->flags, job->data) < 0 ? -errno : 0;
}

HELPER_FUNCTION(mount) {
  struct mount_job job;
  REQUIRE(get_string(env, args[0], job.source, sizeof job.source));
  REQUIRE(get_string(env, args[1], job.target, sizeof job.target));
  REQUIRE(get_string(env, args[2], job.type, sizeof job.type));
  REQUIRE(get_int32(env, args[3], &job.flags));
  REQUIRE(get_string(env, args[4], job.data, sizeof job.data));
  return start(env, "mount", do_mount, &job);
}

static int64_t do_unmount(void *data) {
  struct mount_job *job = data;
  return umount2(job->target, job->flags | UMOUNT_NOFOLLOW) < 0 ? -errno : 0;
}

HELPER_FUNCTION(detach) {
  struct mount_job job = {.flags = MNT_DETACH};
  REQUIRE(get_string(env, args[0], job.target, sizeof job.target));
  return start(env, "umount", do_unmount, &job);
}

HELPER_FUNCTION(unmount) {
  struct mount_job job = {0};
  REQUIRE(get_string(env, args[0], job.target, sizeof job.target));
  return start(env, "umount", do_unmount, &job);
}
