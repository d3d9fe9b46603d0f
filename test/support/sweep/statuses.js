/** The statuses that RFC 5661 allows for each operation (section 15.2), sorted into kinds; and those of SCSI. */
import { encodeSense, SenseCode, SenseKey, Status } from '../../../dist/storage/scsi/wire.js';

const words = (text) => text.trim().split(/\s+/);

const ANY = 'DEADSESSION DELAY REP_TOO_BIG REP_TOO_BIG_TO_CACHE REQ_TOO_BIG RETRY_UNCACHED_REP TOO_MANY_OPS';
const ALONE = `${ANY} BADXDR NOT_ONLY_OP SERVERFAULT`;
const IN_SESSION = `${ANY} BADXDR OP_NOT_IN_SESSION SERVERFAULT`;
const ON_FILE = `${IN_SESSION} FHEXPIRED MOVED NOFILEHANDLE STALE`;
const STATEID = 'ADMIN_REVOKED BAD_STATEID OLD_STATEID';
const RECLAIM = 'GRACE NO_GRACE RECLAIM_BAD RECLAIM_CONFLICT';

const ALLOWED = {
  access: `${ON_FILE} ACCESS INVAL IO`,
  bindConnection: `${ALONE} BADSESSION BAD_SESSION_DIGEST INVAL`,
  close: `${ON_FILE} ${STATEID} EXPIRED LOCKS_HELD WRONG_CRED`,
  commit: `${ON_FILE} ACCESS IO ISDIR SYMLINK WRONG_TYPE`,
  createSession: `${ALONE} CLID_INUSE INVAL NOENT NOSPC SEQ_MISORDERED STALE_CLIENTID TOOSMALL WRONG_CRED`,
  exchangeId: `${ALONE} BADCHAR CLID_INUSE ENCR_ALG_UNSUPP HASH_ALG_UNSUPP INVAL NOENT NOT_SAME`,
  getAttr: `${ON_FILE} ACCESS GRACE INVAL IO WRONG_TYPE`,
  getDeviceInfo: `${IN_SESSION} INVAL NOENT NOTSUPP TOOSMALL UNKNOWN_LAYOUTTYPE`,
  getFh: 'FHEXPIRED MOVED NOFILEHANDLE OP_NOT_IN_SESSION STALE',
  layoutCommit: `${ON_FILE} ${RECLAIM} ACCESS ADMIN_REVOKED ATTRNOTSUPP BADIOMODE BADLAYOUT DELEG_REVOKED EXPIRED FBIG
    INVAL IO ISDIR NOTSUPP SYMLINK UNKNOWN_LAYOUTTYPE WRONG_CRED`,
  layoutGet: `${ON_FILE} ${STATEID} ACCESS BADIOMODE BADLAYOUT DELEG_REVOKED DQUOT GRACE INVAL IO LAYOUTTRYLATER
    LAYOUTUNAVAILABLE LOCKED NOSPC NOTSUPP OPENMODE RECALLCONFLICT TOOSMALL UNKNOWN_LAYOUTTYPE WRONG_TYPE`,
  layoutReturn: `${ON_FILE} ${STATEID} DELEG_REVOKED EXPIRED GRACE INVAL ISDIR NOTSUPP NO_GRACE UNKNOWN_LAYOUTTYPE
    WRONG_CRED WRONG_TYPE`,
  lock: `${ON_FILE} ${STATEID} ${RECLAIM} ACCESS BAD_RANGE DEADLOCK DENIED EXPIRED INVAL ISDIR LOCK_NOTSUPP LOCK_RANGE
    OPENMODE ROFS SYMLINK WRONG_CRED WRONG_TYPE`,
  lookup: `${ON_FILE} ACCESS BADCHAR BADNAME INVAL IO NAMETOOLONG NOENT NOTDIR SYMLINK WRONGSEC`,
  open: `${ON_FILE} ${STATEID} ${RECLAIM} ACCESS ATTRNOTSUPP BADCHAR BADNAME BADOWNER DELEG_ALREADY_WANTED DELEG_REVOKED
    DQUOT EXIST EXPIRED FBIG INVAL IO ISDIR NAMETOOLONG NOENT NOSPC NOTDIR PERM ROFS SHARE_DENIED SYMLINK UNSAFE_COMPOUND
    WRONGSEC WRONG_TYPE`,
  putFh: `${IN_SESSION} BADHANDLE MOVED STALE WRONGSEC`,
  putRootFh: `${ANY} OP_NOT_IN_SESSION SERVERFAULT WRONGSEC`,
  reclaimComplete: `${ON_FILE} COMPLETE_ALREADY INVAL WRONG_CRED WRONG_TYPE`,
  sequence: `${ANY} BADSESSION BADSLOT BADXDR BAD_HIGH_SLOT CONN_NOT_BOUND_TO_SESSION SEQUENCE_POS SEQ_FALSE_RETRY
    SEQ_MISORDERED`,
  setAttr: `${ON_FILE} ${STATEID} ACCESS ATTRNOTSUPP BADCHAR BADOWNER DELEG_REVOKED DQUOT EXPIRED FBIG GRACE INVAL IO
    LOCKED NOSPC OPENMODE PERM ROFS UNKNOWN_LAYOUTTYPE WRONG_TYPE`,
  write: `${ON_FILE} ${STATEID} ACCESS DELEG_REVOKED DQUOT EXPIRED FBIG GRACE INVAL IO ISDIR LOCKED NOSPC OPENMODE
    PNFS_IO_HOLE PNFS_NO_LAYOUT ROFS SYMLINK WRONG_TYPE`,
};

/** Statuses that say the same thing. Every other one is a kind of its own. */
const KINDS = [
  'BADXDR NOFILEHANDLE NOT_ONLY_OP OP_NOT_IN_SESSION REP_TOO_BIG REQ_TOO_BIG SEQUENCE_POS TOO_MANY_OPS UNSAFE_COMPOUND',
  'ISDIR NOTDIR WRONG_TYPE',
  'BADCHAR BADNAME BADOWNER NAMETOOLONG',
  'ADMIN_REVOKED DELEG_REVOKED EXPIRED',
  'BADHANDLE FHEXPIRED STALE',
  'DQUOT FBIG NOSPC',
  'NO_GRACE RECLAIM_BAD RECLAIM_CONFLICT',
  'BAD_HIGH_SLOT CONN_NOT_BOUND_TO_SESSION SEQ_FALSE_RETRY SEQ_MISORDERED',
  'ENCR_ALG_UNSUPP HASH_ALG_UNSUPP',
].map(words);

/** Those that an NFSv3 data server has too (RFC 1813, section 2.6). DELAY has the number of JUKEBOX. */
const IN_NFS3 = words('ACCESS DELAY DQUOT FBIG INVAL IO ISDIR NOSPC ROFS SERVERFAULT STALE');

/** "Later", or "on another session": no application may see one of these. */
export const PASSING = words(`DELAY GRACE LAYOUTTRYLATER RECALLCONFLICT BADSESSION DEADSESSION BADSLOT BAD_HIGH_SLOT
  CONN_NOT_BOUND_TO_SESSION SEQ_FALSE_RETRY SEQ_MISORDERED`);

/** The server has gone wrong, and has said nothing about the file. */
export const SLIPS = [...KINDS[0], ...words('SERVERFAULT IO REP_TOO_BIG_TO_CACHE RETRY_UNCACHED_REP')];

/** The last word on a WRITE's bytes. */
export const REFUSALS = words('NOSPC DQUOT FBIG ROFS ACCESS PERM STALE BADHANDLE FHEXPIRED');

/** One status of each kind that `operation` may fail with. None for an operation that is not swept. */
export function statusesFor(operation, { random, isNfs3 }) {
  const allowed = (operation in ALLOWED ? words(ALLOWED[operation]) : []).filter(
    (status) => !isNfs3 || IN_NFS3.includes(status),
  );
  const kindOf = (status) => KINDS.find((kind) => kind.includes(status)) ?? status;
  return [...new Set(allowed.map(kindOf))].map((kind) => random.pick(allowed.filter((one) => kindOf(one) === kind)));
}

const check = (key, code) => ({ status: Status.checkCondition, sense: encodeSense(key, code) });

/** Any command may end in any of these (SAM-5, section 5.3). */
const SCSI_OUTCOMES = {
  busy: { status: Status.busy },
  'task aborted': { status: Status.taskAborted },
  'reservation conflict': { status: Status.reservationConflict },
  'becoming ready': check(SenseKey.notReady, SenseCode.becomingReady),
  'medium error': check(SenseKey.mediumError, 0x1100),
  'out of range': check(SenseKey.illegalRequest, SenseCode.outOfRange),
  reset: check(SenseKey.unitAttention, SenseCode.reset),
  'write-protected': check(SenseKey.dataProtect, 0x2700),
};

/** None for a login, which is no command. */
export const scsiFaults = (operation) =>
  operation === 'login' ? [] : Object.entries(SCSI_OUTCOMES).map(([title, result]) => ({ title, result }));
