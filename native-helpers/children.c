/* Learning that a child process has ended. */
#include <signal.h>
#include <sys/wait.h>

#include "helper.h"

/* Node waits only for the children that it started, and PID 1 is also given everyone else's orphans. */
HELPER_FUNCTION(endedChild) {
  siginfo_t child = {0};
  waitid(P_ALL, 0, &child, WEXITED | WNOHANG | WNOWAIT);
  return make_number(env, child.si_pid);
}

HELPER_FUNCTION(reapChild) {
  int32_t pid;
  REQUIRE(get_int32(env, args[0], &pid));
  return make_bool(env, waitpid(pid, NULL, WNOHANG) == pid);
}

HELPER_FUNCTION(blockChildSignal) {
  bool blocked;
  REQUIRE(get_bool(env, args[0], &blocked));
  sigset_t signals;
  sigemptyset(&signals);
  sigaddset(&signals, SIGCHLD);
  pthread_sigmask(blocked ? SIG_BLOCK : SIG_UNBLOCK, &signals, NULL);
  return NULL;
}
