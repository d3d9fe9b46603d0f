/* One datagram to a Unix socket, which is how a service speaks to systemd (sd_notify(3)). Node has only stream sockets. */
#include <errno.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "helper.h"

HELPER_FUNCTION(sendDatagram) {
  struct sockaddr_un address = {.sun_family = AF_UNIX};
  struct bytes name, message;
  REQUIRE(get_bytes(env, args[0], &name));
  REQUIRE(get_bytes(env, args[1], &message));
  if (name.length > sizeof address.sun_path) return throw_system_error(env, "sendto", ENAMETOOLONG);
  memcpy(address.sun_path, name.data, name.length);

  int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
  if (fd < 0) return throw_system_error(env, "socket", errno);
  socklen_t length = offsetof(struct sockaddr_un, sun_path) + name.length;
  ssize_t sent = sendto(fd, message.data, message.length, MSG_NOSIGNAL, (struct sockaddr *)&address, length);
  int failure = errno;
  close(fd);
  return sent < 0 ? throw_system_error(env, "sendto", failure) : make_number(env, sent);
}
