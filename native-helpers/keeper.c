/*
 * pnfs-keeper: the parent of a mount's daemon. It holds the mount's descriptors, and starts another daemon with them
 * when one dies or hangs. It knows neither NFS nor FUSE. This is a program of its own, and no part of the module.
 *
 *   pnfs-keeper foreground|background PROGRAM ARGV0 [ARGUMENT...]
 *
 * A daemon speaks to it in packets, on the socket that $PNFS_MOUNT_KEEPER names. The first byte says what is meant:
 *
 *   H  Hold the descriptors that come with this, if any do. The rest is a successor's command, with a NUL after each word.
 *   S  The daemon serves: its start has succeeded.
 *   B  Its event loop is turning, and it can take signals.
 *   N  Send the rest to $NOTIFY_SOCKET. Unless a unit says otherwise, systemd listens only to its main process.
 *   R  Release the descriptors: the mount is ending.
 *
 * While nothing is held, the keeper ends as its daemon does. A keeper outlives upgrades, so none of this may change.
 *
 * A daemon is dead once its end of the socket has closed. By then its connections have closed too, and its disk I/O has
 * ended. Its exit status can come much later: blocking-write.c says why.
 */
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define HELD_COUNT 2
#define MAX_COMMAND_BYTES 65536
#define MAX_WORDS 1024
/* A daemon says B once a second. */
#define SILENCE_MS 1500
#define DEFAULT_HANG_SECONDS 30
/* The pauses between these add up to about half a minute. */
#define MAX_FAILED_STARTS 12
#define LONGEST_PAUSE_MS 8000
/* As mount(8) has them. */
#define EXIT_USAGE 1
#define EXIT_SYSTEM 2
#define EXIT_MOUNT_FAILED 32

static bool is_foreground;
static int signals = -1;
static int held[HELD_COUNT] = {-1, -1};
static char *successor[MAX_WORDS + 1];
static int stop_signal;
static int failed_starts;

static struct daemon {
  pid_t pid;
  int socket;
  bool takes_signals, serves, has_ended;
  int status;
  /* Since its last word. Time in which it was stopped, or waited for a CPU, does not count. */
  long stuck_ms, cpu_ms;
} current;

static bool is_holding(void) { return held[0] >= 0; }

/* In the form of the daemon's log, which is where standard error leads. */
static void say(const char *level, const char *message, const char *key, long value) {
  struct timespec now;
  struct tm parts;
  char time[32];
  clock_gettime(CLOCK_REALTIME, &now);
  strftime(time, sizeof time, "%FT%T", gmtime_r(&now.tv_sec, &parts));
  dprintf(STDERR_FILENO, "{\"level\":\"%s\",\"time\":\"%s.%03ldZ\",\"pid\":%d,\"%s\":%ld,\"msg\":\"%s\"}\n", level, time,
          now.tv_nsec / 1000000, getpid(), key, value, message);
}

static void release(void) {
  for (int index = 0; index < HELD_COUNT; index++) {
    if (held[index] >= 0) close(held[index]);
    held[index] = -1;
  }
}

static void become_daemon(char **command, int socket, pid_t keeper) {
  char text[32];
  sigset_t none;
  sigemptyset(&none);
  sigprocmask(SIG_SETMASK, &none, NULL);
  /* Whoever kills a process in the foreground means the mount. */
  if (is_foreground && (prctl(PR_SET_PDEATHSIG, SIGKILL) < 0 || getppid() != keeper)) _exit(EXIT_SYSTEM);
  snprintf(text, sizeof text, "%d", fcntl(socket, F_DUPFD, 3));
  setenv("PNFS_MOUNT_KEEPER", text, 1);
  if (is_holding()) {
    snprintf(text, sizeof text, "%d,%d", fcntl(held[0], F_DUPFD, 3), fcntl(held[1], F_DUPFD, 3));
    setenv("PNFS_MOUNT_INHERITED", text, 1);
  }
  execv(command[0], command + 1);
  say("error", "cannot run the daemon", "errno", errno);
  _exit(EXIT_SYSTEM);
}

/* A failure leaves a daemon that has ended. */
static void start(char **command) {
  int ends[2];
  pid_t keeper = getpid();
  current = (struct daemon){.socket = -1, .has_ended = true, .status = W_EXITCODE(EXIT_SYSTEM, 0), .cpu_ms = -1};
  if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) < 0) return say("error", "no socket", "errno", errno);
  pid_t pid = fork();
  if (pid == 0) become_daemon(command, ends[1], keeper);
  if (pid < 0) say("error", "cannot start the daemon", "errno", errno);
  close(ends[1]);
  current.pid = pid;
  current.socket = ends[0];
  current.has_ended = pid < 0;
}

/* The first daemon has them now. Kept here, a pipe would never end, and a working directory would stay busy. */
static void leave_inheritance(void) {
  DIR *listing = opendir("/proc/self/fd");
  for (struct dirent *entry; listing != NULL && (entry = readdir(listing)) != NULL;) {
    int fd = atoi(entry->d_name);
    if (fd > STDERR_FILENO && fd != dirfd(listing) && fd != signals && fd != current.socket) close(fd);
  }
  if (listing != NULL) closedir(listing);
  unsetenv("NODE_CHANNEL_FD");
  unsetenv("NODE_CHANNEL_SERIALIZATION_MODE");
  if (chdir("/") < 0) say("warn", "cannot leave the working directory", "errno", errno);
}

static void signal_daemon(int number) {
  if (!current.has_ended) kill(current.pid, number);
}

static void set_successor(const char *words, size_t length) {
  static char command[MAX_COMMAND_BYTES + 1];
  memcpy(command, words, length);
  command[length] = 0;
  size_t count = 0;
  for (size_t at = 0; at < length && count < MAX_WORDS; at += strlen(command + at) + 1) successor[count++] = command + at;
  successor[count] = NULL;
}

static void notify(const char *text, size_t length) {
  struct sockaddr_un address = {.sun_family = AF_UNIX};
  const char *name = getenv("NOTIFY_SOCKET");
  if (name == NULL || strlen(name) > sizeof address.sun_path) return;
  memcpy(address.sun_path, name, strlen(name));
  if (name[0] == '@') address.sun_path[0] = 0;
  int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
  socklen_t size = offsetof(struct sockaddr_un, sun_path) + strlen(name);
  if (sendto(fd, text, length, MSG_NOSIGNAL, (struct sockaddr *)&address, size) < 0)
    say("warn", "cannot notify systemd", "errno", errno);
  close(fd);
}

static void hear(void) {
  static char packet[1 + MAX_COMMAND_BYTES];
  union {
    struct cmsghdr aligned;
    char bytes[CMSG_SPACE(sizeof held)];
  } control;
  struct iovec data = {packet, sizeof packet};
  struct msghdr message = {.msg_iov = &data, .msg_iovlen = 1, .msg_control = &control, .msg_controllen = sizeof control};
  ssize_t length = recvmsg(current.socket, &message, MSG_DONTWAIT | MSG_CMSG_CLOEXEC);
  if (length < 0) return;
  if (length == 0) {
    close(current.socket);
    current.socket = -1;
    return;
  }
  current.stuck_ms = 0;
  current.cpu_ms = -1;
  struct cmsghdr *header = CMSG_FIRSTHDR(&message);
  if (header != NULL && header->cmsg_type == SCM_RIGHTS && header->cmsg_len == CMSG_LEN(sizeof held)) {
    release();
    memcpy(held, CMSG_DATA(header), sizeof held);
    /* Under autofs it has had to stay in its caller's session until now. */
    if (!is_foreground) setsid();
  }
  if (packet[0] == 'H') set_successor(packet + 1, length - 1);
  if (packet[0] == 'S') current.serves = true;
  if (packet[0] == 'N') notify(packet + 1, length - 1);
  if (packet[0] == 'R') release();
  if (packet[0] == 'B' && !current.takes_signals) {
    current.takes_signals = true;
    if (stop_signal != 0) signal_daemon(stop_signal);
  }
}

/* Also the orphans that the first process of a container is given. */
static void reap(void) {
  int status;
  for (pid_t pid; (pid = waitpid(-1, &status, WNOHANG)) > 0;) {
    int number = WIFSIGNALED(status) ? WTERMSIG(status) : 0;
    if (pid == current.pid) {
      current.has_ended = true;
      current.status = status;
    }
    /* A successor was told to stop before it could listen. In the background, no other child is ours. */
    bool is_stop = number == SIGTERM || number == SIGINT || number == SIGHUP;
    if (!is_stop || !is_holding() || (pid != current.pid && getpid() == 1)) continue;
    stop_signal = number;
    if (current.takes_signals) signal_daemon(number);
  }
}

static void take_signal(void) {
  struct signalfd_siginfo info;
  if (read(signals, &info, sizeof info) != sizeof info || info.ssi_signo == SIGPIPE) return;
  if (info.ssi_signo == SIGCHLD) return reap();
  stop_signal = info.ssi_signo;
  if (current.takes_signals) signal_daemon(stop_signal);
}

/* The state of the daemon's event loop, as proc(5) has it. It is 0 where /proc is that of another pid namespace. */
static char state_of_daemon(long *cpu_ms) {
  char text[1024] = {0}, path[64], state = 0;
  unsigned long user, system;
  if (readlink("/proc/self", text, sizeof text - 1) < 0 || atoi(text) != getpid()) return 0;
  snprintf(path, sizeof path, "/proc/%d/task/%d/stat", current.pid, current.pid);
  int fd = open(path, O_RDONLY | O_CLOEXEC);
  if (fd < 0) return 0;
  char *name_end = read(fd, text, sizeof text - 1) > 0 ? strrchr(text, ')') : NULL;
  close(fd);
  const char *format = ") %c %*d %*d %*d %*d %*d %*u %*u %*u %*u %*u %lu %lu";
  if (name_end == NULL || sscanf(name_end, format, &state, &user, &system) != 3) return 0;
  *cpu_ms = (user + system) * 1000 / sysconf(_SC_CLK_TCK);
  return state;
}

/* Looks are counted, and not the time between them, so that a suspend of the host counts as one. */
static void judge_silence(void) {
  const char *setting = getenv("PNFS_MOUNT_HANG_SECONDS");
  long limit_ms = 1000 * (setting != NULL && atol(setting) > 0 ? atol(setting) : DEFAULT_HANG_SECONDS);
  long cpu_ms = current.cpu_ms;
  char state = state_of_daemon(&cpu_ms);
  if (state == 'S' || state == 'D') current.stuck_ms += SILENCE_MS;
  else if (state == 'R' && current.cpu_ms >= 0) current.stuck_ms += cpu_ms - current.cpu_ms;
  current.cpu_ms = cpu_ms;
  if (current.stuck_ms < limit_ms) return;
  say("error", "the daemon hangs, and is killed", "daemon", current.pid);
  signal_daemon(SIGKILL);
  current.stuck_ms = 0;
}

static void replace(void) {
  signal_daemon(SIGKILL);
  failed_starts = current.serves ? 0 : failed_starts + 1;
  if (failed_starts == MAX_FAILED_STARTS || successor[0] == NULL) {
    say("error", "no daemon can take the mount up, so it is dead", "tries", failed_starts);
    exit(EXIT_MOUNT_FAILED);
  }
  long pause_ms = failed_starts == 0 ? 0 : 5L << failed_starts;
  poll(NULL, 0, pause_ms < LONGEST_PAUSE_MS ? pause_ms : LONGEST_PAUSE_MS);
  say("warn", "the daemon has ended, and another takes the mount up", "daemon", current.pid);
  start(successor);
}

static int end_like_daemon(void) {
  if (WIFEXITED(current.status)) return WEXITSTATUS(current.status);
  int number = WTERMSIG(current.status);
  sigset_t fatal;
  sigemptyset(&fatal);
  sigaddset(&fatal, number);
  prctl(PR_SET_DUMPABLE, 0);
  signal(number, SIG_DFL);
  sigprocmask(SIG_UNBLOCK, &fatal, NULL);
  raise(number);
  /* The first process of a container cannot signal itself. */
  return 128 + number;
}

int main(int count, char **arguments) {
  if (count < 4) {
    fputs("pnfs-keeper is started by pnfs-mount.\n", stderr);
    return EXIT_USAGE;
  }
  is_foreground = strcmp(arguments[1], "foreground") == 0;
  sigset_t wanted;
  sigemptyset(&wanted);
  const int numbers[] = {SIGTERM, SIGINT, SIGHUP, SIGCHLD, SIGPIPE};
  for (size_t index = 0; index < sizeof numbers / sizeof *numbers; index++) sigaddset(&wanted, numbers[index]);
  sigprocmask(SIG_SETMASK, &wanted, NULL);
  signals = signalfd(-1, &wanted, SFD_CLOEXEC | SFD_NONBLOCK);
  if (signals < 0) return EXIT_SYSTEM;
  start(arguments + 2);
  leave_inheritance();

  for (;;) {
    while (current.socket < 0 && is_holding()) replace();
    if (current.socket < 0 && current.has_ended) return end_like_daemon();
    struct pollfd events[] = {{.fd = current.socket, .events = POLLIN}, {.fd = signals, .events = POLLIN}};
    if (poll(events, 2, is_holding() ? SILENCE_MS : -1) == 0) judge_silence();
    if (events[0].revents != 0) hear();
    if (events[1].revents != 0) take_signal();
  }
}
