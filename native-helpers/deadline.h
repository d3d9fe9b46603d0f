/*
 * A deadline that holds even if the process is stopped just after it has looked at the clock.
 *
 * It is a timer on the clock that runs through a suspend, whose signal goes to one thread. A thread that resumes takes
 * its pending signals before its next instruction, so the handler spoils the descriptor before any system call can use it.
 */
#ifndef PNFS_DEADLINE_H
#define PNFS_DEADLINE_H

#include <signal.h>
#include <stdint.h>
#include <time.h>

struct deadline {
  timer_t timer;
  /* Runs in a signal handler, on the thread that made the deadline. */
  void (*spoil)(int fd);
  volatile sig_atomic_t fd;
  volatile sig_atomic_t has_passed;
};

int64_t boot_clock_ms(void);

/* For the calling thread, which alone may use it. Gives 0, or minus an errno. */
int deadline_create(struct deadline *deadline, void (*spoil)(int fd));
/* Has `fd` spoilt at `at_ms` on the boot clock, or before this returns if that time has come. */
void deadline_set(struct deadline *deadline, int fd, int64_t at_ms);
void deadline_clear(struct deadline *deadline);
void deadline_destroy(struct deadline *deadline);

#endif
