/*
 * SCSI and NVMe commands that go to a local disk as they are given. The kernel's own reservation ioctls choose some
 * bits for the caller, and not always rightly. Each function gives a promise of the device's status.
 */
#include "helper.h"

#include <errno.h>
#include <linux/nvme_ioctl.h>
#include <scsi/sg.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>

#define SCSI_GOOD 0

struct command {
  int32_t fd;
  int32_t timeout_ms;
  struct bytes data;
  bool sends_data;
  uint8_t cdb[16];
  uint8_t cdb_length;
  int32_t opcode;
  int32_t dword10;
};

static int sense_key_of(const uint8_t *sense) {
  bool has_descriptors = (sense[0] & 0x7e) == 0x72;
  return sense[has_descriptors ? 1 : 2] & 0xf;
}

static int64_t send_scsi(void *job) {
  struct command *command = job;
  uint8_t sense[32] = {0};
  sg_io_hdr_t request = {
      .interface_id = 'S',
      .dxfer_direction = command->sends_data ? SG_DXFER_TO_DEV : SG_DXFER_FROM_DEV,
      .cmdp = command->cdb,
      .cmd_len = command->cdb_length,
      .dxferp = command->data.data,
      .dxfer_len = command->data.length,
      .sbp = sense,
      .mx_sb_len = sizeof sense,
      .timeout = command->timeout_ms,
  };
  if (ioctl(command->fd, SG_IO, &request) < 0) return -errno;
  /* Older kernels also report a reservation conflict as a failure of the host, so a status outranks that. */
  if (request.status != SCSI_GOOD) return sense_key_of(sense) << 8 | request.status;
  return (request.info & SG_INFO_OK_MASK) == SG_INFO_OK ? SCSI_GOOD : -EIO;
}

static int64_t send_nvme(void *job) {
  struct command *command = job;
  int namespace = ioctl(command->fd, NVME_IOCTL_ID);
  if (namespace == -1) return -errno;
  struct nvme_passthru_cmd request = {
      .opcode = command->opcode,
      .nsid = namespace,
      .addr = (uintptr_t)command->data.data,
      .data_len = command->data.length,
      .cdw10 = command->dword10,
      .timeout_ms = command->timeout_ms,
  };
  int status = ioctl(command->fd, NVME_IOCTL_IO_CMD, &request);
  return status < 0 ? -errno : status;
}

/* Both functions start with a descriptor, a time limit and the data. */
static napi_value start(napi_env env, const napi_value *args, struct command wanted, int64_t (*send)(void *job)) {
  REQUIRE(get_int32(env, args[0], &wanted.fd) && get_int32(env, args[1], &wanted.timeout_ms));
  REQUIRE(get_bytes(env, args[2], &wanted.data));
  struct command *command = malloc(sizeof *command);
  if (command != NULL) *command = wanted;
  return run_in_pool(env, "ioctl", send, command, args[2]);
}

HELPER_FUNCTION(scsiCommand) {
  struct command command = {0};
  struct bytes cdb;
  REQUIRE(get_bytes(env, args[3], &cdb) && get_bool(env, args[4], &command.sends_data));
  if (cdb.length > sizeof command.cdb) return throw_system_error(env, "ioctl", EINVAL);
  memcpy(command.cdb, cdb.data, cdb.length);
  command.cdb_length = cdb.length;
  return start(env, args, command, send_scsi);
}

HELPER_FUNCTION(nvmeCommand) {
  struct command command = {0};
  REQUIRE(get_int32(env, args[3], &command.opcode) && get_int32(env, args[4], &command.dword10));
  return start(env, args, command, send_nvme);
}
