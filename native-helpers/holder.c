/* Datagrams that carry descriptors between a holder and the daemons, and the lock that admits one daemon to a mount. */
#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "helper.h"

#define MAX_PASSED 2

HELPER_FUNCTION(openDatagramSocket) {
  struct sockaddr_un address = {.sun_family = AF_UNIX};
  bool is_receiver;
  REQUIRE(get_string(env, args[0], address.sun_path, sizeof address.sun_path) && get_bool(env, args[1], &is_receiver));
  int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
  if (fd < 0) return throw_system_error(env, "socket", errno);
  struct sockaddr *name = (struct sockaddr *)&address;
  if ((is_receiver ? bind(fd, name, sizeof address) : connect(fd, name, sizeof address)) == 0) return make_number(env, fd);
  int failure = errno;
  close(fd);
  return throw_system_error(env, is_receiver ? "bind" : "connect", failure);
}

HELPER_FUNCTION(receivePacket) {
  int32_t from;
  struct bytes packet;
  napi_value result;
  REQUIRE(get_int32(env, args[0], &from) && get_bytes(env, args[1], &packet));
  REQUIRE(napi_create_array(env, &result) == napi_ok);
  union {
    struct cmsghdr aligned;
    char bytes[CMSG_SPACE(MAX_PASSED * sizeof(int))];
  } control;
  struct iovec data = {packet.data, packet.length};
  struct msghdr message = {.msg_iov = &data, .msg_iovlen = 1, .msg_control = &control, .msg_controllen = sizeof control};
  ssize_t length = recvmsg(from, &message, MSG_DONTWAIT | MSG_CMSG_CLOEXEC);
  napi_set_element(env, result, 0, make_number(env, length < 0 ? -errno : length));
  struct cmsghdr *header = length < 0 ? NULL : CMSG_FIRSTHDR(&message);
  if (header == NULL || header->cmsg_type != SCM_RIGHTS) return result;
  for (uint32_t index = 0; CMSG_LEN((index + 1) * sizeof(int)) <= header->cmsg_len; index++) {
    int fd;
    memcpy(&fd, CMSG_DATA(header) + index * sizeof fd, sizeof fd);
    napi_set_element(env, result, 1 + index, make_number(env, fd));
  }
  return result;
}

HELPER_FUNCTION(lockForProcess) {
  int32_t fd;
  struct flock whole = {.l_type = F_WRLCK};
  REQUIRE(get_int32(env, args[0], &fd));
  return make_bool(env, fcntl(fd, F_SETLK, &whole) == 0);
}

HELPER_FUNCTION(exitAtOnce) {
  int32_t code;
  REQUIRE(get_int32(env, args[0], &code));
  _exit(code);
}
