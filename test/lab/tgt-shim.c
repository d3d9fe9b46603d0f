/*
 * Preloaded into tgtd, to give it a disk that hangs. If the file $TGT_STALL exists, the next write renames it to
 * $TGT_STALL.held, and waits until that is removed.
 */
#define _GNU_SOURCE
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

ssize_t pwrite64(int fd, const void *data, size_t length, off64_t offset) {
  const char *order = getenv("TGT_STALL");
  char held[PATH_MAX];
  snprintf(held, sizeof held, "%s.held", order);
  if (rename(order, held) == 0) {
    while (access(held, F_OK) == 0) usleep(10000);
  }
  return syscall(SYS_pwrite64, fd, data, length, offset);
}
