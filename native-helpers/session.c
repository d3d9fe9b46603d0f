/* Lets a daemon leave its caller's session later than Node can, which is only at the start. */
#include <errno.h>
#include <unistd.h>

#include "helper.h"

HELPER_FUNCTION(newSession) {
  pid_t session = setsid();
  return session < 0 ? throw_system_error(env, "setsid", errno) : make_number(env, session);
}
