/* Deadlines for descriptors (see deadline.h), and their use on a socket of the event loop. */
#include "deadline.h"
#include "helper.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

/* Node uses no real-time signal. */
#define DEADLINE_SIGNAL (SIGRTMIN + 4)

/* glibc has only lately given the field this name. */
#ifndef sigev_notify_thread_id
#define sigev_notify_thread_id _sigev_un._tid
#endif

int64_t boot_clock_ms(void) {
  struct timespec time;
  clock_gettime(CLOCK_BOOTTIME, &time);
  return (int64_t)time.tv_sec * 1000 + time.tv_nsec / 1000000;
}

static void pass(struct deadline *deadline) {
  if (deadline->fd < 0) return;
  deadline->has_passed = true;
  deadline->spoil(deadline->fd);
}

static void on_signal(int number, siginfo_t *info, void *context) {
  int saved = errno;
  if (info->si_code == SI_TIMER) pass(info->si_value.sival_ptr);
  errno = saved;
}

int deadline_create(struct deadline *deadline, void (*spoil)(int fd)) {
  *deadline = (struct deadline){.spoil = spoil, .fd = -1};
  struct sigaction action = {.sa_sigaction = on_signal, .sa_flags = SA_SIGINFO | SA_RESTART};
  struct sigevent event = {.sigev_notify = SIGEV_THREAD_ID, .sigev_signo = DEADLINE_SIGNAL};
  event.sigev_value.sival_ptr = deadline;
  event.sigev_notify_thread_id = syscall(SYS_gettid);
  if (sigaction(DEADLINE_SIGNAL, &action, NULL) < 0) return -errno;
  if (timer_create(CLOCK_BOOTTIME, &event, &deadline->timer) < 0) return -errno;
  sigset_t only;
  sigemptyset(&only);
  sigaddset(&only, DEADLINE_SIGNAL);
  pthread_sigmask(SIG_UNBLOCK, &only, NULL);
  return 0;
}

void deadline_set(struct deadline *deadline, int fd, int64_t at_ms) {
  struct itimerspec when = {.it_value = {at_ms / 1000, at_ms % 1000 * 1000000}};
  deadline->fd = fd;
  /* A timer that is set for the past fires soon, but not at once. */
  if (timer_settime(deadline->timer, TIMER_ABSTIME, &when, NULL) < 0 || boot_clock_ms() >= at_ms) pass(deadline);
}

void deadline_clear(struct deadline *deadline) {
  deadline->fd = -1;
  timer_settime(deadline->timer, 0, &(struct itimerspec){0}, NULL);
}

void deadline_destroy(struct deadline *deadline) {
  deadline->fd = -1;
  timer_delete(deadline->timer);
}

struct socket_deadline {
  struct deadline deadline;
  /* A descriptor of our own: libuv may close the original at any time, and its number could come to mean another file. */
  int fd;
};

/* Sends a reset and discards what the kernel has not yet delivered. Every later write fails. */
static void disconnect(int fd) { connect(fd, &(struct sockaddr){.sa_family = AF_UNSPEC}, sizeof(struct sockaddr)); }

HELPER_FUNCTION(socketDeadlineOpen) {
  int32_t fd;
  REQUIRE(get_int32(env, args[0], &fd));
  struct socket_deadline *socket = malloc(sizeof *socket);
  if (socket == NULL) return throw_system_error(env, "malloc", ENOMEM);
  socket->fd = fcntl(fd, F_DUPFD_CLOEXEC, 0);
  int result = socket->fd < 0 ? -errno : deadline_create(&socket->deadline, disconnect);
  if (result < 0) {
    if (socket->fd >= 0) close(socket->fd);
    free(socket);
    return throw_system_error(env, "socketDeadlineOpen", -result);
  }
  napi_value handle;
  REQUIRE(napi_create_external(env, socket, NULL, NULL, &handle) == napi_ok);
  return handle;
}

HELPER_FUNCTION(socketDeadlineSet) {
  struct socket_deadline *socket;
  int64_t at_ms;
  REQUIRE(napi_get_value_external(env, args[0], (void **)&socket) == napi_ok && get_int64(env, args[1], &at_ms));
  if (at_ms == 0) deadline_clear(&socket->deadline);
  else deadline_set(&socket->deadline, socket->fd, at_ms);
  return NULL;
}

HELPER_FUNCTION(socketDeadlineClose) {
  struct socket_deadline *socket;
  REQUIRE(napi_get_value_external(env, args[0], (void **)&socket) == napi_ok);
  deadline_destroy(&socket->deadline);
  bool has_passed = socket->deadline.has_passed;
  close(socket->fd);
  free(socket);
  return make_bool(env, has_passed);
}
