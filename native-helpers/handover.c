/* The daemon's side of keeper.c: memory that outlives the process, and the way to the keeper. */
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <unistd.h>

#include "helper.h"

#define MAX_WORDS 1024
#define HUGE_PAGE ((uintptr_t)2 << 20)
#ifndef MADV_COLLAPSE
#define MADV_COLLAPSE 25
#endif

static uintptr_t huge_ceiling(uintptr_t number) { return (number + HUGE_PAGE - 1) & ~(HUGE_PAGE - 1); }

HELPER_FUNCTION(createSharedMemory) {
  int fd = memfd_create("pnfs-mount", MFD_CLOEXEC);
  return fd < 0 ? throw_system_error(env, "memfd_create", errno) : make_number(env, fd);
}

/* The mapping lasts as long as the process. It starts and ends where a huge page would. */
HELPER_FUNCTION(mapSharedMemory) {
  int32_t fd;
  int64_t offset, length;
  napi_value buffer;
  REQUIRE(get_int32(env, args[0], &fd) && get_int64(env, args[1], &offset) && get_int64(env, args[2], &length));
  size_t whole = huge_ceiling(length);
  void *memory = mmap(NULL, whole + HUGE_PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  if (memory != MAP_FAILED) {
    memory = mmap((void *)huge_ceiling((uintptr_t)memory), whole, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_FIXED, fd, offset);
  }
  if (memory == MAP_FAILED) return throw_system_error(env, "mmap", errno);
  REQUIRE(napi_create_external_arraybuffer(env, memory, length, NULL, NULL, &buffer) == napi_ok);
  return buffer;
}

/*
 * Few systems give shared memory huge pages unasked, and small ones make large writes slower. From Linux 6.1 they can be
 * had all the same, for a range that has a page already. A huge page that starts before the buffer is its neighbour's.
 */
HELPER_FUNCTION(populatePages) {
  struct bytes buffer;
  REQUIRE(get_bytes(env, args[0], &buffer));
  for (uintptr_t at = huge_ceiling((uintptr_t)buffer.data); at < (uintptr_t)buffer.data + buffer.length; at += HUGE_PAGE) {
    __atomic_fetch_or((uint8_t *)at, 0, __ATOMIC_RELAXED);
    madvise((void *)at, HUGE_PAGE, MADV_COLLAPSE);
  }
#ifdef MADV_POPULATE_WRITE
  if (madvise(buffer.data, buffer.length, MADV_POPULATE_WRITE) == 0) return NULL;
#endif
  for (size_t at = 0; at < buffer.length; at += 4096) __atomic_fetch_or(buffer.data + at, 0, __ATOMIC_RELAXED);
  return NULL;
}

/* Where the system's pages are larger than the buffer's, it would take a neighbour's bytes too. */
HELPER_FUNCTION(discardPages) {
  struct bytes buffer;
  REQUIRE(get_bytes(env, args[0], &buffer));
  if (buffer.length % sysconf(_SC_PAGESIZE) == 0) madvise(buffer.data, buffer.length, MADV_REMOVE);
  return NULL;
}

HELPER_FUNCTION(setInheritable) {
  int32_t fd;
  bool is_inheritable;
  REQUIRE(get_int32(env, args[0], &fd) && get_bool(env, args[1], &is_inheritable));
  return make_bool(env, fcntl(fd, F_SETFD, is_inheritable ? 0 : FD_CLOEXEC) == 0);
}

HELPER_FUNCTION(isBroken) {
  struct pollfd wanted = {0};
  REQUIRE(get_int32(env, args[0], &wanted.fd));
  return make_bool(env, poll(&wanted, 1, 0) > 0);
}

HELPER_FUNCTION(resetOnClose) {
  int32_t fd;
  struct linger at_once = {.l_onoff = 1, .l_linger = 0};
  REQUIRE(get_int32(env, args[0], &fd));
  return make_bool(env, setsockopt(fd, SOL_SOCKET, SO_LINGER, &at_once, sizeof at_once) == 0);
}

HELPER_FUNCTION(sendPacket) {
  int32_t to, passed[2];
  struct bytes packet;
  napi_valuetype kind;
  REQUIRE(get_int32(env, args[0], &to) && get_bytes(env, args[1], &packet));
  REQUIRE(napi_typeof(env, args[2], &kind) == napi_ok);
  union {
    struct cmsghdr aligned;
    char bytes[CMSG_SPACE(sizeof passed)];
  } control = {0};
  struct iovec data = {packet.data, packet.length};
  struct msghdr message = {.msg_iov = &data, .msg_iovlen = 1};
  if (kind != napi_undefined) {
    REQUIRE(get_int32(env, args[2], &passed[0]) && get_int32(env, args[3], &passed[1]));
    message.msg_control = &control;
    message.msg_controllen = sizeof control;
    struct cmsghdr *header = CMSG_FIRSTHDR(&message);
    *header = (struct cmsghdr){.cmsg_len = CMSG_LEN(sizeof passed), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS};
    memcpy(CMSG_DATA(header), passed, sizeof passed);
  }
  return make_number(env, sendmsg(to, &message, MSG_DONTWAIT | MSG_NOSIGNAL) < 0 ? -errno : 0);
}

/* The signals that stop a mount stay blocked, so that one which comes meanwhile waits for the new program. */
HELPER_FUNCTION(replaceProcess) {
  struct bytes words;
  char *command[MAX_WORDS + 1];
  size_t count = 0;
  REQUIRE(get_bytes(env, args[0], &words));
  if (words.length == 0 || words.data[words.length - 1] != 0) return make_number(env, -EINVAL);
  for (size_t at = 0; at < words.length; at += strlen((char *)words.data + at) + 1) {
    if (count == MAX_WORDS) return make_number(env, -E2BIG);
    command[count++] = (char *)words.data + at;
  }
  command[count] = NULL;
  sigset_t stops, before;
  sigemptyset(&stops);
  sigaddset(&stops, SIGTERM);
  sigaddset(&stops, SIGINT);
  sigaddset(&stops, SIGHUP);
  pthread_sigmask(SIG_BLOCK, &stops, &before);
  execv(command[0], command + 1);
  int failure = errno;
  pthread_sigmask(SIG_SETMASK, &before, NULL);
  return make_number(env, -failure);
}
