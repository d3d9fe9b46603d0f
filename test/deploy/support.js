import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { Client, credentials, status } from '@grpc/grpc-js';
import { NO_DISKS } from '../support/mount.js';
import { cleanEnv, eventually, run } from '../support/process.js';

const varint = (value) => (value < 128 ? [value] : [(value % 128) + 128, ...varint(Math.floor(value / 128))]);

/** Messages are written by field number, so that a wrong number in our .proto files fails a test. */
export function encode(message) {
  const field = (number, value) => {
    if (typeof value === 'number') return [...varint(number * 8), ...varint(value)];
    const bytes = typeof value === 'string' ? Buffer.from(value) : encode(value);
    return [...varint(number * 8 + 2), ...varint(bytes.length), ...bytes];
  };
  const fields = Object.entries(message).filter(([, values]) => values !== undefined);
  return Buffer.from(fields.flatMap(([number, values]) => [values].flat().flatMap((value) => field(number, value))));
}

/** Gives each field's values by its number: integers as numbers, and all else as bytes. */
export function decode(bytes) {
  let at = 0;
  const integer = () => (bytes[at] >= 128 ? bytes[at++] - 128 + 128 * integer() : bytes[at++]);
  const message = {};
  while (at < bytes.length) {
    const [tag, value] = [integer(), integer()];
    const length = tag % 8 === 2 ? value : undefined;
    message[tag >> 3] = [...(message[tag >> 3] ?? []), length === undefined ? value : bytes.subarray(at, at + length)];
    at += length ?? 0;
  }
  return message;
}

export const grpcClient = (address) =>
  new Client(address, credentials.createInsecure(), {
    'grpc.enable_http_proxy': 0,
    'grpc.use_local_subchannel_pool': 1,
  });

/** Gives `{ code, details, reply }`, with the code by its name. */
export function call(address, method, request = {}, limitMs = 90_000) {
  const client = grpcClient(address);
  return new Promise((resolve) => {
    client.makeUnaryRequest(method, encode, decode, request, { deadline: Date.now() + limitMs }, (error, reply) => {
      client.close();
      resolve({ code: status[error?.code ?? status.OK], details: error?.details, reply });
    });
  });
}

/** Starts a command that logs JSON, and kills it after the test if it still runs. */
export function useService(t, [command, ...args], env = {}) {
  const child = spawn(command, args, {
    env: { ...cleanEnv, ...NO_DISKS, ...env },
    stdio: ['ignore', 'ignore', 'pipe'],
  });
  let text = '';
  child.stderr.setEncoding('utf8').on('data', (more) => {
    text += more;
  });
  const ended = once(child, 'close').then(([code, signal]) => code ?? signal);
  t.teardown(() => {
    if (!t.passing()) t.comment(text.slice(-4000));
    return child.kill('SIGKILL') ? ended : undefined;
  });
  const lines = () => (text.match(/.*\n/g) ?? []).map((line) => JSON.parse(line));
  return {
    pid: child.pid,
    ended,
    lines,
    logged: (message) => eventually(`"${message}"`, () => lines().find(({ msg }) => msg === message), 60_000),
    kill: (signal) => child.kill(signal),
  };
}

/** Words that run the command after them in the mount namespace of a process. */
export const within = (pid) => ['nsenter', `--target=${pid}`, '--mount'];

/** The same for a new container, in which the command is PID 1. Shared mounts stay shared, as with "Bidirectional". */
export const CONTAINER = ['unshare', '--mount', '--propagation=unchanged', '--pid', '--kill-child', '--mount-proc'];

/** The id that a container's PID 1 has outside. */
export const initOf = async ({ pid }) => Number(await run('pgrep', ['--parent', String(pid)]));

/** How a StorageClass names a fact of the claim. */
export const placeholder = (name) => `\${${name}}`;

export const AWKWARD = `a, "b" 'c' $(touch d) %e`;

/** The entries of a `map<string, string>`. */
export const textMap = (object) => Object.entries(object).map(([key, value]) => ({ 1: key, 2: value }));
