/*
 * Makes the system calls that it reads from standard input, one a line, so that tests can make any call, as any user,
 * from a process that can be killed. A line is a name and arguments: a number, `iHEX` for bytes that go in, `oSIZE` for
 * bytes that come out, or `bHEX` for both. The answer is the result, or minus the errno, and the bytes that came out.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#define MAX_ARGUMENTS 6
#define CALL(name) {#name, SYS_##name}

static const struct {
  const char *name;
  long number;
} calls[] = {
    CALL(chdir),     CALL(close),     CALL(copy_file_range), CALL(dup),       CALL(faccessat), CALL(fallocate),
    CALL(fchmod),    CALL(fchmodat),  CALL(fchownat),        CALL(fcntl),     CALL(fdatasync), CALL(flock),
    CALL(fsync),     CALL(ftruncate), CALL(getdents64),      CALL(getxattr),  CALL(ioctl),     CALL(linkat),
    CALL(listxattr), CALL(lseek),     CALL(mkdirat),         CALL(mknodat),   CALL(mmap),      CALL(msync),
    CALL(munmap),    CALL(openat),    CALL(pread64),         CALL(pwrite64),  CALL(read),      CALL(readlinkat),
    CALL(removexattr), CALL(renameat2), CALL(setgid),        CALL(setgroups), CALL(setitimer), CALL(setuid),
    CALL(setxattr),  CALL(statfs),    CALL(statx),           CALL(symlinkat), CALL(truncate),  CALL(umask),
    CALL(unlinkat),  CALL(utimensat), CALL(write),           CALL(socket),    CALL(bind),      CALL(listen),
    CALL(connect),   CALL(getcwd),    CALL(inotify_init1),   CALL(inotify_add_watch),
};

struct argument {
  long value;
  unsigned char *bytes;
  size_t size_out;
};

static int digit(char hex) { return hex <= '9' ? hex - '0' : hex - 'a' + 10; }

/* Bytes are page-aligned, for O_DIRECT, and end in a NUL, for paths. */
static struct argument parse(const char *word) {
  struct argument argument = {0};
  char kind = *word++;
  if (strchr("iob", kind) == NULL) return (struct argument){.value = strtol(word - 1, NULL, 10)};
  size_t size = kind == 'o' ? strtoul(word, NULL, 10) : strlen(word) / 2;
  if (posix_memalign((void **)&argument.bytes, 4096, size + 1) != 0) abort();
  memset(argument.bytes, 0, size + 1);
  for (size_t at = 0; kind != 'o' && at < size; at++) argument.bytes[at] = digit(word[2 * at]) << 4 | digit(word[2 * at + 1]);
  argument.value = (long)argument.bytes;
  argument.size_out = kind == 'i' ? 0 : size;
  return argument;
}

static long perform(const char *name, const struct argument *a) {
  if (strcmp(name, "memcpy") == 0) return (long)memcpy((void *)a[0].value, (void *)a[1].value, a[2].value);
  for (size_t index = 0; index < sizeof calls / sizeof *calls; index++) {
    if (strcmp(name, calls[index].name) != 0) continue;
    long result = syscall(calls[index].number, a[0].value, a[1].value, a[2].value, a[3].value, a[4].value, a[5].value);
    return result == -1 ? -errno : result;
  }
  abort();
}

static void print_hex(const unsigned char *bytes, size_t size) {
  putchar(' ');
  for (size_t at = 0; at < size; at++) {
    putchar_unlocked("0123456789abcdef"[bytes[at] >> 4]);
    putchar_unlocked("0123456789abcdef"[bytes[at] & 15]);
  }
}

static void do_nothing(int signal) {}

/* SIGALRM interrupts whatever call is being made, but never this program's own input and output. */
static void allow_alarm(int how) {
  sigset_t alarm;
  sigemptyset(&alarm);
  sigaddset(&alarm, SIGALRM);
  sigprocmask(how, &alarm, NULL);
}

int main(void) {
  sigaction(SIGALRM, &(struct sigaction){.sa_handler = do_nothing}, NULL);
  char *line = NULL;
  for (size_t capacity = 0; getline(&line, &capacity, stdin) > 0;) {
    struct argument arguments[MAX_ARGUMENTS] = {{0}};
    const char *name = strtok(line, " \n"), *word;
    for (int count = 0; count < MAX_ARGUMENTS && (word = strtok(NULL, " \n")); count++) arguments[count] = parse(word);
    allow_alarm(SIG_UNBLOCK);
    long result = perform(name, arguments);
    allow_alarm(SIG_BLOCK);
    printf("%ld", result);
    for (int index = 0; index < MAX_ARGUMENTS; index++) {
      if (arguments[index].size_out > 0) print_hex(arguments[index].bytes, arguments[index].size_out);
      free(arguments[index].bytes);
    }
    putchar('\n');
    fflush(stdout);
  }
  return 0;
}
