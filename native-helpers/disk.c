/*
 * Disk I/O off the event loop. A request is never queued: it goes to an idle thread, or to a new one, so that it
 * reaches the kernel right after the caller's last check. Node's own pool would make it wait behind other work, and
 * io_submit(2) would block the event loop once a stalled device has filled its queue. The caller bounds the requests.
 */
#include "deadline.h"
#include "helper.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <linux/pr.h>
#include <pthread.h>
#include <sched.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/statfs.h>
#include <sys/uio.h>
#include <unistd.h>

#define MAX_RESIDENT_PAGES 512

/* The state of the caller's buffer. The kernel never gets that one, because a request cannot be taken back from it. */
enum loan { LENT, IN_USE, RECALLED };

struct request {
  int64_t (*perform)(const struct request *request);
  int32_t fd;
  struct bytes buffer;
  uint8_t *lent;
  atomic_uchar *loan;
  int64_t offset;
  int64_t start_by_ms;
  struct pr_registration registration;
  int64_t result;
  napi_ref buffer_reference;
  napi_threadsafe_function done;
};

struct worker {
  sem_t wake;
  struct request *request;
  struct worker *next_idle;
};

static pthread_mutex_t idle_lock = PTHREAD_MUTEX_INITIALIZER;
static struct worker *idle_workers;

/* A descriptor that refuses every write. Each thread has its own, and its own deadline, from its first write on. */
static __thread int dead_fd = -1;
static __thread struct deadline write_deadline;

static int64_t or_errno(int64_t result) { return result < 0 ? -errno : result; }

static bool change_loan(atomic_uchar *loan, unsigned char from, unsigned char to) {
  return atomic_compare_exchange_strong(loan, &from, to);
}

static bool copy_while_lent(const struct request *request, uint8_t *to, const uint8_t *from, size_t length) {
  if (!change_loan(request->loan, LENT, IN_USE)) return false;
  memcpy(to, from, length);
  return change_loan(request->loan, IN_USE, LENT);
}

static int64_t perform_read(const struct request *request) {
  if (boot_clock_ms() > request->start_by_ms) return -ECANCELED;
  int64_t result = or_errno(pread(request->fd, request->buffer.data, request->buffer.length, request->offset));
  return result <= 0 || copy_while_lent(request, request->lent, request->buffer.data, result) ? result : -ECANCELED;
}

static void swap_for_dead(int fd) { dup3(dead_fd, fd, O_CLOEXEC); }

static int prepare_for_writes(void) {
  int fd = open("/", O_PATH | O_CLOEXEC);
  if (fd < 0) return -errno;
  int result = deadline_create(&write_deadline, swap_for_dead);
  if (result < 0) close(fd);
  else dead_fd = fd;
  return result;
}

/*
 * A look at the clock is not enough, because the process can be stopped right after it. So the write goes through a
 * descriptor of its own, which is dead from the deadline on. A write that the kernel already has is not disturbed.
 */
static int64_t perform_write(const struct request *request) {
  int64_t result = dead_fd < 0 ? prepare_for_writes() : 0;
  if (result < 0) return result;
  if (!copy_while_lent(request, request->buffer.data, request->lent, request->buffer.length)) return -ECANCELED;
  int fd = fcntl(request->fd, F_DUPFD_CLOEXEC, 0);
  if (fd < 0) return -errno;
  write_deadline.has_passed = false;
  deadline_set(&write_deadline, fd, request->start_by_ms);
  result = or_errno(pwrite(fd, request->buffer.data, request->buffer.length, request->offset));
  deadline_clear(&write_deadline);
  close(fd);
  return result == -EBADF && write_deadline.has_passed ? -ECANCELED : result;
}

static int64_t perform_flush(const struct request *request) { return or_errno(fdatasync(request->fd)); }

static int64_t perform_register(const struct request *request) {
  return or_errno(ioctl(request->fd, IOC_PR_REGISTER, &request->registration));
}

static void *work(void *argument) {
  struct worker *worker = argument;
  for (;;) {
    while (sem_wait(&worker->wake) != 0) continue;
    struct request *request = worker->request;
    napi_threadsafe_function done = request->done;
    request->result = request->perform(request);
    /* Idle before the caller hears of it, or its next request would start another thread. */
    pthread_mutex_lock(&idle_lock);
    worker->next_idle = idle_workers;
    idle_workers = worker;
    pthread_mutex_unlock(&idle_lock);
    if (napi_call_threadsafe_function(done, request, napi_tsfn_nonblocking) == napi_ok) {
      napi_release_threadsafe_function(done, napi_tsfn_release);
    }
  }
  return NULL;
}

static struct worker *start_worker(void) {
  struct worker *worker = calloc(1, sizeof *worker);
  if (worker == NULL) return NULL;
  sem_init(&worker->wake, 0, 0);
  if (start_detached(work, worker)) return worker;
  free(worker);
  return NULL;
}

static struct worker *take_worker(void) {
  pthread_mutex_lock(&idle_lock);
  struct worker *worker = idle_workers;
  if (worker != NULL) idle_workers = worker->next_idle;
  pthread_mutex_unlock(&idle_lock);
  return worker != NULL ? worker : start_worker();
}

static void report(napi_env env, napi_value callback, void *context, void *data) {
  struct request *request = data;
  if (env != NULL) {
    napi_value result = make_number(env, request->result);
    if (request->buffer_reference != NULL) napi_delete_reference(env, request->buffer_reference);
    napi_call_function(env, callback, callback, 1, &result, NULL);
  }
  free(request);
}

/* Calls `callback` later with the result, or minus an errno. `buffer`, unless NULL, is kept alive until then. */
static napi_value start(napi_env env, struct request wanted, napi_value buffer, napi_value callback) {
  napi_value name;
  REQUIRE(napi_create_string_utf8(env, "disk", NAPI_AUTO_LENGTH, &name) == napi_ok);
  if (napi_create_threadsafe_function(env, callback, NULL, name, 0, 1, NULL, NULL, NULL, report, &wanted.done)) {
    return throw_system_error(env, "disk", EINVAL);
  }
  struct request *request = malloc(sizeof *request);
  struct worker *worker = request != NULL ? take_worker() : NULL;
  if (worker == NULL) {
    free(request);
    napi_release_threadsafe_function(wanted.done, napi_tsfn_release);
    return throw_system_error(env, "pthread_create", EAGAIN);
  }
  if (buffer != NULL) napi_create_reference(env, buffer, 1, &wanted.buffer_reference);
  *request = wanted;
  worker->request = request;
  sem_post(&worker->wake);
  return NULL;
}

HELPER_FUNCTION(diskClock) { return make_number(env, boot_clock_ms()); }

static bool get_member(napi_env env, napi_value object, const char *name, struct bytes *bytes) {
  napi_value member;
  return napi_get_named_property(env, object, name, &member) == napi_ok && get_bytes(env, member, bytes);
}

HELPER_FUNCTION(diskTransfer) {
  struct request request = {0};
  struct bytes lent, loan;
  bool writing;
  REQUIRE(get_int32(env, args[0], &request.fd) && get_bool(env, args[1], &writing));
  REQUIRE(get_member(env, args[2], "own", &request.buffer) && get_member(env, args[2], "lent", &lent));
  REQUIRE(get_member(env, args[2], "state", &loan));
  REQUIRE(get_int64(env, args[3], &request.offset) && get_int64(env, args[4], &request.start_by_ms));
  if (lent.length != request.buffer.length || loan.length != 1) return throw_system_error(env, "diskTransfer", EINVAL);
  request.lent = lent.data;
  request.loan = (atomic_uchar *)loan.data;
  request.perform = writing ? perform_write : perform_read;
  return start(env, request, args[2], args[5]);
}

HELPER_FUNCTION(diskRecall) {
  struct bytes state;
  REQUIRE(get_member(env, args[0], "state", &state) && state.length == 1);
  atomic_uchar *loan = (atomic_uchar *)state.data;
  while (*loan != RECALLED && !change_loan(loan, LENT, RECALLED)) sched_yield();
  return NULL;
}

HELPER_FUNCTION(diskFlush) {
  struct request request = {.perform = perform_flush};
  REQUIRE(get_int32(env, args[0], &request.fd));
  return start(env, request, NULL, args[1]);
}

HELPER_FUNCTION(diskRegister) {
  struct request request = {.perform = perform_register};
  uint64_t old_key, new_key;
  bool ignore_old_key;
  REQUIRE(get_int32(env, args[0], &request.fd) && get_bigint(env, args[1], &old_key));
  REQUIRE(get_bigint(env, args[2], &new_key) && get_bool(env, args[3], &ignore_old_key));
  request.registration.old_key = old_key;
  request.registration.new_key = new_key;
  request.registration.flags = ignore_old_key ? PR_FL_IGNORE_KEY : 0;
  return start(env, request, NULL, args[4]);
}

/* For the two local file systems that refuse RWF_NOWAIT: asks whether the pages are in memory, and then reads them. */
static int64_t read_if_resident(int fd, struct bytes buffer, int64_t offset) {
  struct statfs system;
  if (fstatfs(fd, &system) < 0) return -errno;
  if (system.f_type != TMPFS_MAGIC && system.f_type != OVERLAYFS_SUPER_MAGIC) return -EOPNOTSUPP;
  size_t page = sysconf(_SC_PAGESIZE);
  size_t span = offset % page + buffer.length;
  size_t pages = (span + page - 1) / page;
  if (pages > MAX_RESIDENT_PAGES) return -EAGAIN;
  void *mapping = mmap(NULL, span, PROT_READ, MAP_SHARED, fd, offset - offset % page);
  if (mapping == MAP_FAILED) return -errno;
  unsigned char states[MAX_RESIDENT_PAGES];
  bool resident = mincore(mapping, span, states) == 0;
  munmap(mapping, span);
  for (size_t index = 0; resident && index < pages; index++) resident = states[index] & 1;
  return resident ? or_errno(pread(fd, buffer.data, buffer.length, offset)) : -EAGAIN;
}

HELPER_FUNCTION(diskReadCached) {
  int32_t fd;
  struct bytes buffer;
  int64_t offset;
  REQUIRE(get_int32(env, args[0], &fd) && get_bytes(env, args[1], &buffer) && get_int64(env, args[2], &offset));
  struct iovec vector = {buffer.data, buffer.length};
  int64_t result = or_errno(preadv2(fd, &vector, 1, offset, RWF_NOWAIT));
  return make_number(env, result == -EOPNOTSUPP ? read_if_resident(fd, buffer, offset) : result);
}

HELPER_FUNCTION(diskSize) {
  int32_t fd;
  uint64_t size;
  REQUIRE(get_int32(env, args[0], &fd));
  if (ioctl(fd, BLKGETSIZE64, &size) < 0) return throw_system_error(env, "ioctl", errno);
  return make_number(env, size);
}

HELPER_FUNCTION(diskSectorSize) {
  int32_t fd;
  int size;
  REQUIRE(get_int32(env, args[0], &fd));
  if (ioctl(fd, BLKSSZGET, &size) < 0) return throw_system_error(env, "ioctl", errno);
  return make_number(env, size);
}
